# The paper's self-adaptive importance sampling, with one truncated Gaussian.
# The sizes suit the default recipe. The paper's, 300 samples a level, are in recipe/paper.yaml.
name: sais
_target_: fipinn_jax.sampling.sais.Sais
level_samples: 10000
elite_fraction: 0.01
final_samples: 2000
max_levels: 20
final_fit: elite
level_spread: 1.0
widen_by_levels: false
selection: mixed
estimate: pooled
