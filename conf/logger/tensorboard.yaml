_target_: lightning.pytorch.loggers.TensorBoardLogger
save_dir: null             # null is the job's folder
version: 0                 # so that a resumed job goes on with its curves
default_hp_metric: false
