_target_: dqmc.reporting.wandb_tracker.WandbTracker
mode: ${oc.env:WANDB_MODE,offline}
project: ${oc.env:WANDB_PROJECT,dqmc}
entity: null
log_checkpoints: false     # attach best.ckpt as an artifact
timeout: 60                # seconds to wait for the server, at the start and at the end
