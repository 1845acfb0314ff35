_target_: dqmc.studies.Convergence
smallest_n: 32             # where the curve, and so the fitted slope, starts
