_target_: dqmc.transport.Gaussian
