_target_: dqmc.transport.EDM
sigma_data: null           # null measures it. The levels below are for 0.5, and grow with it.
sigma_min: 0.002
sigma_max: 80.0
rho: 7.0                   # sampling spaces sigma^(1 / rho) evenly
p_mean: -1.2               # of log sigma in training
p_std: 1.2
