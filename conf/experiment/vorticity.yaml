# @package _global_
defaults:
  - override /task: vorticity
  - override /network: unet_deep
  - override /study: stability
  - override /sampler: blocked
  - override /solver: ddim

name: vorticity
trainer:
  precision: auto
training:
  steps: 4000
  batch_size: 12
  learning_rate: 2.0e-3
  clip_norm: 1.0
  validation_examples: 192
solver:
  steps: 5
  spacing: quadratic
n: 32
replicates: 16
batch_size: 8
