# @package _global_
# The paper gives the network, the epochs, the batch size and the solver. The rest is our choice.
defaults:
  - override /task: gmm
  - override /network: mlp
  - override /estimator: importance

name: gmm_paper
prediction: noise
task:
  examples: 102400
trainer:
  compile: auto
training:
  epochs: 1000
  batch_size: 2048
  validate_every: 1000
  validation_examples: 65536
solver:
  steps: 2000
n: 8192
compile: auto              # all four methods stay in float32, so that they share one map
