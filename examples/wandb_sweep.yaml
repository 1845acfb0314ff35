# A search by a wandb agent:  wandb sweep examples/wandb_sweep.yaml, and then the `wandb agent` command that it prints.
program: dqmc-train
method: bayes
run_cap: 20
metric:
  name: headline             # the evaluation's RMSE
  goal: minimize
parameters:
  network.width:
    values: [32, 64, 128]
  training.learning_rate:
    distribution: log_uniform_values
    min: 3.0e-4
    max: 1.0e-2
  training.clip_norm:
    values: [null, 1.0]
command:
  - ${env}
  - ${program}
  - experiment=gmm
  - evaluate=true
  - logger.mode=online
  - ${args_no_hyphens}
