_target_: dqmc.tasks.MNIST
folder: ${data_dir}/mnist
mirrors:                   # [] never downloads
  - https://ossci-datasets.s3.amazonaws.com/mnist
  - https://storage.googleapis.com/cvdf-datasets/mnist
