defaults:
  - gpu

accelerator: auto
devices: auto              # every GPU, or two CPU processes
