# Each of the first two is a netCDF, zarr or .npy file, a glob, or a list of them.
_target_: dqmc.tasks.Paired
target: null
condition: null
variables: null            # of the target, as [tas,pr]; null takes all that lie on its grid
condition_variables: null
validation: 0.1            # shares of the times, taken from the end
test: 0.1
transform: null            # null chooses bounds from the data; none; or by variable, as {pr:{lower:0,power:0.5}}
calibrate: true            # fit the spread to the error, on the validation times
lead: null                 # 6h or 1D: forecast the target from the condition that much earlier
