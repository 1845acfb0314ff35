# No scheduler of PyTorch's: the rate follows training.warmup and training.decay.
