# One task for each device. Use it with trainer=ddp trainer.devices=GPUS_PER_NODE trainer.nodes=NODES.
defaults:
  - slurm

nodes: ${trainer.nodes}
tasks_per_node: ${trainer.devices}
gpus_per_node: ${trainer.devices}
mem_gb: 128
