# self_normalized for task=custom with a density, and else plain.
_target_: dqmc.estimators.AutomaticEstimator
