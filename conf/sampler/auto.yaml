# Sobol' points in few dimensions and a Latin hypercube in many, unless a pilot shows that mirrored cosine points or a
# lattice win.
_target_: dqmc.estimators.AutomaticSampler
