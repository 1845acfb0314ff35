name: paired
model: ${name}
seed: 0
output_dir: outputs
data_dir: data
progress: false
tags: []
prediction: velocity
prepare_only: false
evaluate: true
training:
  steps: 4
  epochs: null
  batch_size: 2
  accumulate: 1
  learning_rate: 0.002
  warmup: 50
  decay: cosine
  clip_norm: 1.0
  loss: l2
  ema: 0.999
  validate_every: 2
  validation_examples: 4
  init_from: null
  seed: null
checkpoint: null
trust_checkpoint: false
'n': 4
replicates: 2
rotation: none
control_steps: null
abs_tol: null
rel_tol: null
max_n: 262144
allow_folds: false
batch_size: null
precision: float32
compile: false
task:
  _target_: dqmc.tasks.Paired
  target: rain.nc
  condition: coarse.nc
  variables: null
  condition_variables: null
  validation: 0.25
  test: 0.2
  transform: null
  calibrate: true
  lead: null
network:
  _target_: dqmc.networks.UNet
  width: 2
  multipliers:
  - 1
  blocks: 1
  attention: false
  groups: 1
  dropout: 0.0
  patch: 2
  checkpoint_activations: false
  channels_last: null
schedule:
  _target_: dqmc.transport.ContinuousVP
  beta_min: 0.1
  beta_max: 20.0
  training_power: 1.0
optimizer:
  _target_: torch.optim.Adam
  lr: ${training.learning_rate}
  betas:
  - 0.9
  - 0.999
  eps: 1.0e-08
  weight_decay: 0.0
  foreach: true
lr_scheduler: {}
callbacks:
  early_stopping:
    _target_: lightning.pytorch.callbacks.EarlyStopping
    monitor: validation_loss
    patience: 3
    min_delta: 0.0
study:
  _target_: dqmc.studies.Scores
  cases: 3
  keep: null
  weights: null
  thresholds: null
  output: null
  members: false
  regions: null
  uncalibrated: true
sampler:
  _target_: dqmc.estimators.AutomaticSampler
base:
  _target_: dqmc.transport.Gaussian
solver:
  _target_: dqmc.transport.DDIM
  steps: 2
  spacing: quadratic
  eta: 0.0
estimator:
  _target_: dqmc.estimators.Plain
trainer:
  _target_: dqmc.training.hardware.Hardware
  accelerator: auto
  devices: 1
  nodes: 1
  precision: 32-true
  workers: 0
  fast_dev_run: false
logger:
  _target_: dqmc.reporting.trackers.Tracker
