_target_: dqmc.samplers.Antithetic
