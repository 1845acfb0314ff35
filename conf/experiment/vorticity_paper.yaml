# @package _global_
defaults:
  - override /task: vorticity
  - override /network: unet_vorticity_paper
  - override /schedule: discrete
  - override /study: stability
  - override /sampler: blocked
  - override /solver: ddim

name: vorticity_paper
prediction: noise
task:
  train: 3500
  validation: 1000
  test: 500
  train_windows: 120000
  validation_windows: 30000
  residual: false
trainer:
  precision: auto
  compile: auto
  workers: auto
training:
  epochs: 300              # the paper's best checkpoint is epoch 266
  batch_size: 64
  learning_rate: 1.0e-4
  warmup: 0
  decay: none
  loss: l1
  ema: 0.0
  validate_every: 1875     # one epoch
  validation_examples: 30000
solver:
  steps: 5
study:
  contexts: 20
n: 256
precision: auto
compile: auto
