# None of the user's. dqmc's own write the checkpoints, show the progress and answer signals.
