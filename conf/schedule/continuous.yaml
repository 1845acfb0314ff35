_target_: dqmc.transport.ContinuousVP
beta_min: 0.1
beta_max: 20.0
