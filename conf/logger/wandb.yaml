_target_: dqmc.reporting.wandb_tracker.WandbTracker
mode: ${oc.env:WANDB_MODE,offline}
project: ${oc.env:WANDB_PROJECT,dqmc}
entity: null
name: null                 # null takes WANDB_NAME, or what the sweep varies
group: null                # null takes WANDB_RUN_GROUP, or the sweep's folder
tags: ${tags}              # with none, WANDB_TAGS
notes: null
log_checkpoints: false     # attach best.ckpt as an artifact
timeout: 60                # seconds to wait for the server, at the start and at the end
