# The standard Gaussian, or a wider one if a pilot shows that it wins.
_target_: dqmc.estimators.AutomaticBase
