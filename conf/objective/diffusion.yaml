# Denoising regression, which `schedule` and `prediction` choose.
_target_: dqmc.transport.Denoising
