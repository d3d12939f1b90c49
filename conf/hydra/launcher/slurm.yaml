# One Slurm job per run. A job that times out or is pre-empted is requeued, and resumes.
# Needs the slurm extra.
defaults:
  - submitit_slurm
  - _self_
cpus_per_task: 2
gpus_per_node: null # 1 asks for a GPU; some clusters want gres: gpu:1 instead
mem_gb: 4
timeout_min: 30
max_num_timeout: 20
