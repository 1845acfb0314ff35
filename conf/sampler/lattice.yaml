# For smooth integrands in a few dimensions, with a wide base.
_target_: dqmc.samplers.Lattice
