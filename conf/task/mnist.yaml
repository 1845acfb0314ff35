_target_: dqmc.tasks.MNIST
folder: null               # read the IDX files in it, and download nothing
cache: ${data_dir}/mnist   # where downloads are kept
mirrors:                   # [] never downloads
  - https://ossci-datasets.s3.amazonaws.com/mnist
  - https://storage.googleapis.com/cvdf-datasets/mnist
f: null                    # module.function of images (n, 1, 28, 28); null is the mean pixel
names: null                # of the values of f
exact: null                # their exact expectations, if known
