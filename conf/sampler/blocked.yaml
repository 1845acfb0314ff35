_target_: dqmc.samplers.BlockedSobol
block_size: 21201
scramble: linear           # or nested (Owen's)
shuffle: true              # give each block its own row order
