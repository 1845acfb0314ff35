# Sobol' points in few dimensions and a Latin hypercube in many, or a lattice if a pilot shows that it wins.
_target_: dqmc.estimators.AutomaticSampler
