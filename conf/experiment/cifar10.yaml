# @package _global_
# A public model of colour images, by its name on the hub.  dqmc-evaluate -m experiment=cifar10 sampler=iid,antithetic,auto
defaults:
  - override /task: pretrained
  - override /sampler: auto

name: cifar10
task:
  folder: google/ddpm-cifar10-32
  scheduler: DDIMScheduler
  steps: 8
  f: dqmc.tasks.images.colour_and_contrast
study:
  smallest_n: 16
n: 64
replicates: 4
batch_size: 16
