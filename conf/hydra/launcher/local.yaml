# Jobs side by side on this machine. Each gets its own GPU, if there are any, and its share of the CPU threads.
defaults:
  - joblib

n_jobs: 2
batch_size: 1
