# @package _global_
# What the sweeps for convergence rates have in common.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      # The paper's stop rule and SAIS. Its last proposal is that of the authors' code.
      stop: paper
      sampler: sais
      sampler.level_samples: 300
      sampler.elite_fraction: 0.1
      sampler.final_samples: 1000
      sampler.final_fit: failing
      sampler.selection: worst
      sampler.estimate: final
      # The first round is a full one. The others are short, so that the tolerance decides where
      # a run ends.
      first_steps: 24
      optimizer.steps: 3
      points.add: 128
      max_rounds: 80
      time_limit: "null"
      network.max_weights: 0
      restart: false
      report: false
