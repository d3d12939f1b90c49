# Jobs side by side on this machine, with the cores divided among them. Needs the joblib extra.
defaults:
  - joblib
  - _self_
n_jobs: -1
batch_size: 1
