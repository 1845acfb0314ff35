defaults:
  - shared
  - experiment: gmm
  - method: null
  - debug: null
  - _self_

hydra:
  job:
    name: evaluate
  help:
    header: |-
      Estimate expectations under a trained model. Each job writes results.json, and a sweep compares its jobs.

      Examples:
        dqmc-evaluate -m experiment=pretrained task.sample=my_model.sample sampler=iid,auto
        dqmc-evaluate experiment=gmm solver.steps=16 n=8192 replicates=20
        dqmc-evaluate -m experiment=images task.label=cat guidance=1,2 sampler=iid,auto
        dqmc-evaluate experiment=gmm_tuned n=256 abs_tol=1e-3 checkpoint=best.ckpt
        dqmc-evaluate -m experiment=gmm sampler=iid,sobol estimator=plain,importance
        dqmc-evaluate -m experiment=gmm checkpoint=SWEEP_FOLDER sampler=iid,sobol
