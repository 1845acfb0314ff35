# @package _global_
# The paper's ISRQMC.
defaults:
  - override /sampler: sobol
  - override /estimator: importance
