# Give a sampling function, or a diffusers pipeline.
_target_: dqmc.tasks.Pretrained
sample: null               # module.function, called as sample(n); it gets the job's device if it has that argument
cases: null                # module.function that yields (condition, truth); the model is then sample(n, condition)
folder: null               # one that a pipeline saved, or a name on the Hugging Face Hub such as google/ddpm-cifar10-32
revision: null             # of a model on the hub: a commit, a tag or a branch
steps: null                # call sample(n, steps) with this many, which allows control_steps; a folder's default is 50
arguments: {}              # further keywords, as in +task.arguments.eta=1.0
scheduler: null            # for a folder: another diffusers scheduler, such as DDIMScheduler
f: null                    # null averages the sample's values, or for a field their average
names: null                # of the values of f
exact: null                # their exact expectations, if known
keep_seeds: false          # all numbers from fixed seeds are constants of the model
allow_state: false         # accept batch norm in training mode, and other buffers that a call changes
allow_overflow: false      # accept an f that wraps around on 8- or 16-bit samples
