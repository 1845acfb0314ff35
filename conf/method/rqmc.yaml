# @package _global_
# The paper's RQMC.
defaults:
  - override /sampler: sobol
  - override /estimator: plain
