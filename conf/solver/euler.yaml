_target_: dqmc.transport.Euler
steps: 32
spacing: linear            # or quadratic
