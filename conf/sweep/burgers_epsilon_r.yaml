# @package _global_
# The error against epsilon_r, at the paper's epsilon_p.
defaults:
  - shared/rates
hydra:
  sweeper:
    params:
      problem: burgers
      epsilon_r: 0.1,0.01,0.001,0.0001
      epsilon_p: 0.01
      seed: 0,1,2
