_target_: dqmc.samplers.Sobol
scramble: linear           # or nested (Owen's)
