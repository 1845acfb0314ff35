_target_: dqmc.samplers.LatinHypercube
