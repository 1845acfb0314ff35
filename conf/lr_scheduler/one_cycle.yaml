_target_: torch.optim.lr_scheduler.OneCycleLR
max_lr: null               # null is training.learning_rate
total_steps: null          # null is the length of the training
pct_start: 0.3
