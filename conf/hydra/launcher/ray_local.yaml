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
