# Ancestral sampling: fresh noise at every step, so no importance weights.
_target_: dqmc.transport.DDPM
steps: 32
spacing: linear            # or quadratic
