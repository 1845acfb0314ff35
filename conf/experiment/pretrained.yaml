# @package _global_
# Does it pay on my model?  dqmc-evaluate -m experiment=pretrained task.sample=module.function sampler=iid,auto
defaults:
  - override /task: pretrained
  - override /sampler: auto

name: pretrained
n: 32
replicates: 8
