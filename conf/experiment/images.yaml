# @package _global_
# Your own images.  dqmc-train experiment=images task.data=photos/
defaults:
  - override /task: images
  - override /network: unet
  - override /solver: dpm
  - override /sampler: auto

name: images
trainer:
  precision: auto
training:
  steps: 3000
  batch_size: 64
  learning_rate: 2.0e-3
  clip_norm: 1.0
  validate_every: 500
  validation_examples: 1024
solver:
  steps: 12
study:
  smallest_n: 16
n: 64
replicates: 16
