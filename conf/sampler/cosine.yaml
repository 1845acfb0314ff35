# For noise with spatial axes: a Latin hypercube whose lowest cosine frequencies come from a net.
_target_: dqmc.samplers.Cosine
leading: 64                # the number of those frequencies
net: simplex               # or sobol
