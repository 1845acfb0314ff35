# @package _global_
# A fast dry run: one step, a few samples, and nothing kept.
trainer:
  fast_dev_run: true
