_target_: dqmc.transport.DDIM
steps: 32
spacing: linear            # or quadratic
