# Sobol' points, or a lattice if a pilot shows that it wins.
_target_: dqmc.estimators.AutomaticSampler
