defaults:
  - shared
  - experiment: gmm
  - method: null
  - debug: null
  - _self_

hydra:
  job:
    name: train
  help:
    header: |-
      Train a diffusion model. It writes checkpoints/best.ckpt and last.ckpt in its run folder.

      Examples:
        dqmc-train experiment=gmm
        dqmc-train experiment=mnist trainer=ddp training.steps=20000
        dqmc-train -m experiment=gmm network.width=64,256 seed=0,1 evaluate=true
        dqmc-train experiment=mnist callbacks=early_stopping optimizer=adamw logger=tensorboard
        dqmc-train experiment=images task.data=photos/ objective=flow
        dqmc-train experiment=custom task.samples=draws.csv
        dqmc-train experiment=vorticity hydra.run.dir=runs/jet    # the same command resumes it
