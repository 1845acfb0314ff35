_target_: dqmc.tasks.vorticity.Vorticity
cache: ${data_dir}/vorticity
folder: null               # read a folder in DiffSRDA's layout, and simulate nothing
grid: [128, 65]
frames: 97
steps_per_frame: null      # null follows the grid: 24 here
physics:
  _target_: dqmc.tasks.vorticity.Physics
  beta: 0.1
  drag: 0.01
  viscosity: 1.0e-5
  forcing: 0.3
data_seed: 0
train: 96                  # trajectories; for a folder, proportions
validation: 8
test: 24
train_windows: null        # null uses them all
validation_windows: null
residual: true             # model what the coarse forecast gets wrong
shard: 0                   # with prepare_only=true, generate one part of `shards`
shards: 1
