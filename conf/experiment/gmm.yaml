# @package _global_
defaults:
  - override /task: gmm
  - override /network: mlp
  - override /estimator: importance

name: gmm
prediction: drift
training:
  steps: 2000
  batch_size: 1024
  learning_rate: 2.0e-3
  validate_every: 500
  validation_examples: 65536
solver:
  steps: 8
n: 8192
