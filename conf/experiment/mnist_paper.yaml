# @package _global_
# The paper gives the epochs, the batch size and the solver. The rest is our choice.
defaults:
  - override /task: mnist
  - override /network: unet_mnist_paper

name: mnist_paper
prediction: noise
trainer:
  precision: auto
  compile: auto
  workers: auto
training:
  epochs: 10000
  batch_size: 1024
  learning_rate: 2.0e-4
  validate_every: 2000
  validation_examples: 10000
solver:
  steps: 2000
n: 8192
precision: auto
compile: auto
