# @package _global_
# The settings of dqmc.fit.
defaults:
  - override /task: custom
  - override /network: mlp
  - override /solver: heun
  - override /base: auto

name: custom
prediction: drift
network:
  width: 128
  blocks: 3
schedule:
  training_power: 3.0
training:
  steps: 4000
  batch_size: 1024
  learning_rate: 3.0e-3
  clip_norm: 1.0
  validation_examples: 32768
solver:
  steps: 12
  spacing: quadratic
replicates: 16
