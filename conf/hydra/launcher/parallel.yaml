# Jobs side by side on this machine, with the cores divided among them. Needs the joblib extra.
# With a GPU they all share the first that CUDA_VISIBLE_DEVICES names, so set n_jobs to what it holds.
defaults:
  - joblib
  - _self_
n_jobs: -1
batch_size: 1
