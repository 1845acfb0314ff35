# 128,808,901 parameters on the vorticity task.
defaults:
  - unet

width: 64
multipliers: [1, 2, 4, 8, 8]
blocks: 3
attention: true
groups: 32
dropout: 0.5
patch: 1
