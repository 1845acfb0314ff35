_target_: dqmc.samplers.IID
