# What training and evaluation share. An experiment overrides these, and the command line overrides both.
defaults:
  - _self_
  - task: gmm
  - network: mlp
  - objective: diffusion
  - schedule: continuous
  - optimizer: adam
  - lr_scheduler: default
  - callbacks: default
  - study: convergence
  - sampler: sobol
  - base: gaussian
  - solver: euler
  - estimator: auto
  - trainer: default
  - logger: wandb

name: ???                  # the experiment
model: ${name}             # the experiment whose checkpoints this one writes and reads
seed: 0
output_dir: outputs
data_dir: data
progress: true
tags: []                   # of the wandb run
overwrite: false           # replace files that are not this job's, and delete another job's work in its folder
allow_changes: false       # go on with saved work although its data, code or model have changed

# Training. Given to an evaluation, these keys and the groups that make a model choose among the finished trainings.
prediction: velocity       # of objective=diffusion: noise, v, sample or drift; velocity is another spelling of v
prepare_only: false        # only download or generate the data
evaluate: false            # evaluate the trained model in the same job
training:
  steps: null              # wins over epochs
  epochs: null
  batch_size: 256          # of one optimizer step, over all devices and partial batches
  accumulate: 1
  learning_rate: 1.0e-3
  warmup: 50
  decay: cosine            # or none
  clip_norm: null
  loss: l2                 # or l1
  ema: 0.999               # 0 turns the average off
  label_dropout: 0.1       # the share of class labels that is hidden from the network, as guidance needs
  validate_every: 250      # steps; checkpoints are written then
  validation_examples: 4096
  init_from: null          # a checkpoint, or a run's folder, whose weights are the start
  seed: null               # null takes `seed`

# Evaluation
checkpoint: null           # a file, or a run's or a sweep's folder; null takes the newest finished training that fits
trust_checkpoint: false    # allow a checkpoint to name classes outside dqmc
guidance: 1.0              # of a model with classes; 1 is the plain conditional model
n: 4096
replicates: 20
rotation: none             # none, gradient, jacobian or auto
control_steps: null        # let samples of fewer steps do most of the work: auto, a list such as [8,64], or one count
abs_tol: null              # with a tolerance, n doubles until it is met or max_n is reached
rel_tol: null
max_n: 262144
allow_folds: false         # count folded steps and warn, in place of an error
batch_size: null           # null follows the dimension and the device
precision: float32         # of the network when sampling: float32, bfloat16, or auto (where native; not with weights)
compile: false             # torch.compile for sampling; auto does on a CUDA card

hydra:
  # The microseconds keep two jobs of the same second apart.
  run:
    dir: ${output_dir}/${name}/${hydra.job.name}-${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: ${output_dir}/sweeps/${hydra.job.name}-${now:%Y-%m-%d_%H-%M-%S_%f}
  output_subdir: null      # a job writes .hydra itself, once it is sure that the folder is not another job's
  job:
    chdir: false
  callbacks:
    sweep_folder:
      _target_: dqmc.cli.sweep.RememberSweep
  job_logging:
    formatters:
      bare:
        format: "%(message)s"
    handlers:
      console:
        formatter: bare
      file:
        delay: true
  help:
    footer: |-
      Set a key with key=value, sweep with -m key=a,b, and print the composed config with --cfg job.
      Add your own config files with --config-dir FOLDER. Launchers: hydra/launcher=local, slurm or slurm_ddp.
    template: |
      ${hydra.help.header}

      Config groups (choose with group=option):

      $APP_CONFIG_GROUPS
      ${hydra.help.footer}
