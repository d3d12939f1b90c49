# Baseline: the candidates with the largest residuals.
name: rar
_target_: fipinn_jax.sampling.rar.Rar
candidates: 10000
