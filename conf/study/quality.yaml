# The Fréchet distance and KID to reference data. It draws 10,000 independent samples, unless you give n.
_target_: dqmc.studies.Quality
features: null             # dinov2, inception, pixels or module.function; null is dinov2 for images, and else pixels
reference: null            # a folder of images, or other data as task.data takes; null is the training's data
references: 50000          # use at most so many of them
range: null                # the samples' black and white, as [-1,1]; null is the checkpoint's, or [0,1]; false is no images
precision: float32         # of the features' network: float32, bfloat16 or auto
output: null               # a folder in the run's, which gets the samples as PNG files
cache: ${data_dir}/features
