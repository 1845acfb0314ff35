_target_: dqmc.transport.Gaussian
scale: 1.5
