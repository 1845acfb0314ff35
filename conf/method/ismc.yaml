# @package _global_
# The paper's ISMC.
defaults:
  - override /sampler: iid
  - override /estimator: importance
