defaults:
  - default

accelerator: gpu
precision: auto
compile: auto
workers: auto
