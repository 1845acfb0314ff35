# One process, on a GPU (CUDA or Apple's MPS) if there is one.
_target_: dqmc.training.hardware.Hardware
accelerator: auto          # auto, cpu or gpu
devices: 1                 # processes on each node, or a list of GPUs such as [0,2]
nodes: 1
precision: 32-true         # of training: 32-true, bf16-mixed, 16-mixed, or auto (bf16-mixed where native; not the MLP)
compile: false             # torch.compile for training; auto does on a CUDA card, from 10,000 steps
workers: 0                 # data-loading processes for each device; auto takes up to 8 on a GPU, for large batches
fast_dev_run: false        # a dry run of one step, or of this many, which keeps nothing
# These go to Lightning's Trainer, as do any that you add: +trainer.deterministic=true
max_time: null             # as DD:HH:MM:SS; the training then counts as finished
profiler: null             # simple, advanced or pytorch
strategy: auto             # or ddp_find_unused_parameters_true
