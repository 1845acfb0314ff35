# Members for conditions that have no truth:  study=predict checkpoint=best.ckpt task.condition=future.nc
# They are independent unless you name a sampler.
_target_: dqmc.studies.Predict
output: members.nc         # or members.zarr, in the run folder
cases: null                # predict only the first so many
