# Half as many points of another kind, each followed by its negative.
_target_: dqmc.samplers.Mirrored
of: cosine                 # or iid, sobol, blocked, lattice, lhs
