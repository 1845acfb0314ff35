_target_: dqmc.estimators.Importance
