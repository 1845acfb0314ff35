# One process, on a GPU (CUDA or Apple's MPS) if there is one.
_target_: dqmc.training.hardware.Hardware
accelerator: auto          # auto, cpu or gpu
devices: 1                 # processes on each node, or a list of GPUs such as [0,2]
nodes: 1
precision: 32-true         # of training: 32-true, bf16-mixed, 16-mixed, or auto (bf16-mixed where it is native)
workers: 0                 # data-loading processes for each device
fast_dev_run: false        # a dry run of one step, or of this many, which keeps nothing
