# @package _global_
defaults:
  - gmm
  - override /sampler: auto
  - override /base: auto

name: gmm_tuned
model: gmm
rotation: auto
