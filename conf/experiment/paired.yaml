# @package _global_
# Your own pairs of fields:  dqmc-train experiment=paired task.target=fine.nc task.condition=coarse.nc
defaults:
  - override /task: paired
  - override /network: unet_deep
  - override /study: scores
  - override /sampler: auto
  - override /solver: ddim

name: paired
trainer:
  precision: auto
training:
  steps: 1500
  batch_size: 16
  learning_rate: 2.0e-3
  clip_norm: 1.0
  validation_examples: 192
solver:
  steps: 16
  spacing: quadratic
n: 4
replicates: 2
