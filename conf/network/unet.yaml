_target_: dqmc.networks.UNet
width: 48
multipliers: [1, 2]
blocks: 1
attention: false
groups: 8
dropout: 0.0
patch: 2
checkpoint_activations: false
channels_last: null        # the memory layout; null uses it on a CPU and in compiled code
