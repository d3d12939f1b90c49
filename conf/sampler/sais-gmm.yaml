# SAIS with a Gaussian mixture, for several failing regions.
name: sais-gmm
_target_: fipinn_jax.sampling.sais_gmm.SaisGmm
level_samples: 10000
elite_fraction: 0.02
final_samples: 2000
max_levels: 20
final_fit: elite
level_spread: 1.0
widen_by_levels: false
components: null
selection: mixed
estimate: pooled
