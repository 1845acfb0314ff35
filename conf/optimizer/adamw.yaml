_target_: torch.optim.AdamW
lr: ${training.learning_rate}
betas: [0.9, 0.999]
eps: 1.0e-8
weight_decay: 0.01
foreach: true
