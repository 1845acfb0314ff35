_target_: dqmc.transport.DDIM
steps: 32
spacing: linear            # or quadratic
eta: 0.0                   # above 0, each step adds noise; 1 is DDPM
