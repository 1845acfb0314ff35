defaults:
  - unet

width: 32
multipliers: [1, 2, 3]
