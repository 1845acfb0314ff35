# @package _global_
# The paper's MC.
defaults:
  - override /sampler: iid
  - override /estimator: plain
