# The paper gives no sizes, only a residual U-Net without attention.
defaults:
  - unet

width: 64
multipliers: [1, 2, 2]
blocks: 2
groups: 32
patch: 1
