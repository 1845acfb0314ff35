_target_: dqmc.estimators.SelfNormalized
