_target_: dqmc.networks.MLP
width: 256
blocks: 4
bound: null
