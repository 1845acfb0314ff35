# DPM-Solver++(2M): second order, at one network call a step.
_target_: dqmc.transport.DPM
steps: 32
spacing: linear            # or quadratic
