# @package _global_
# A pilot chooses the points, the base and the rotation.
defaults:
  - override /sampler: auto
  - override /estimator: importance
  - override /base: auto

rotation: auto
