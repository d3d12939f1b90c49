# A Ray instance of its own on loopback, with no dashboard and no usage reports. Needs the ray extra.
defaults:
  - ray
  - _self_
ray:
  init:
    address: local
    include_dashboard: false
    _node_ip_address: 127.0.0.1
  remote:
    num_cpus: 1
    num_gpus: 0 # 1 gives each job a GPU of its own, and 0.25 lets four share one
