_target_: dqmc.studies.Scores
cases: null                # score only the first so many
keep: null                 # dimensions to score separately, as [lead]; null takes the task's
weights: null              # latitude, equal, or module.name of an array; null is latitude where that is known
thresholds: null           # for Brier scores: [1,10], or by variable
output: null               # forecasts.nc or forecasts.zarr, in the run folder: each case's mean and spread
members: false             # write the members in their place; they are independent unless you name a sampler
regions: null              # to score separately, as {north:{lat:[41,44]},all:null}, or module.name of masks by name
uncalibrated: true         # score a calibrated model without its calibration too, at twice the cost
missing: null              # what marks a missing value in a truth, as -9999; [] says that nothing does
