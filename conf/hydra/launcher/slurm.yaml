# A job array with one GPU for each job.
defaults:
  - submitit_slurm

nodes: 1
tasks_per_node: 1
gpus_per_node: 1
cpus_per_task: 8
mem_gb: 32
timeout_min: 1440
signal_delay_s: 300        # time to finish a step and write last.ckpt
max_num_timeout: 30        # requeue this often at the time limit
