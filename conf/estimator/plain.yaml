_target_: dqmc.estimators.Plain
