_target_: dqmc.transport.DiscreteVP
steps: 1000
beta_start: 1.0e-4
beta_end: 0.02
