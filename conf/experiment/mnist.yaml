# @package _global_
defaults:
  - override /task: mnist
  - override /network: unet
  - override /solver: ddim

name: mnist
trainer:
  precision: auto
training:
  steps: 3500
  batch_size: 64
  learning_rate: 2.0e-3
  clip_norm: 1.0
  validation_examples: 1024
solver:
  steps: 8
  spacing: quadratic
study:
  smallest_n: 16
n: 1024
