# Give samples, a density, or both. A function is a dotted name, or a mapping with a _target_.
_target_: dqmc.tasks.Custom
samples: null              # a .npy, .npz, .csv or .tsv file
log_prob: null
dim: null
constraints: null          # one for each coordinate: real, positive, unit_interval or [lower, upper]
normalized: false          # whether log_prob integrates to 1
f: null                    # null averages the coordinates themselves
names: null                # of the values of f
exact: null                # their exact expectations, if known
table: {}                  # how to read the file, as in +task.table.decimal=comma
