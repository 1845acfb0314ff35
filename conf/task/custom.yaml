# Give samples, a density, or both. A function is a dotted name, or a mapping with a _target_.
_target_: dqmc.tasks.Custom
samples: null              # a file of draws, or a list or glob of them
columns: null              # which of their columns to use; null leaves out only the bookkeeping ones
log_prob: null
dim: null                  # the number of parameters, or their shapes by name, as in {mu: [], theta: 8}
constraints: null          # a list, or by index or name: positive, unit_interval, [lower, upper], simplex, ordered, ...
rung: auto                 # for a density alone; or force gaussian, skewed or network
max_evaluations: null      # of the density while fitting; null is a million
allow_missing_mass: false  # go on with a fit that may leave out a mode, or other mass
normalized: false          # whether log_prob integrates to 1
f: null                    # null averages the coordinates themselves
names: null                # of the values of f
exact: null                # their exact expectations, if known
table: {}                  # how to read the file, as in +task.table.decimal=comma
