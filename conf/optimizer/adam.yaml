_target_: torch.optim.Adam
lr: ${training.learning_rate}
betas: [0.9, 0.999]
eps: 1.0e-8
weight_decay: 0.0
foreach: true
