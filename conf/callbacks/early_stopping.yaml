early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: validation_loss
  patience: 3              # validations without improvement, training.validate_every steps apart
  min_delta: 0.0
