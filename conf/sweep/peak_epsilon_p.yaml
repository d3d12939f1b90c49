# @package _global_
# The error against epsilon_p, at the paper's epsilon_r.
defaults:
  - shared/rates
hydra:
  sweeper:
    params:
      problem: poisson_peak
      epsilon_r: 0.1
      epsilon_p: 0.1,0.03,0.01,0.001
      seed: 0,1,2
