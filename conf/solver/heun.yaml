_target_: dqmc.transport.Heun
steps: 32
spacing: linear            # or quadratic
