# Levenberg-Marquardt with geodesic acceleration; by far the most accurate.
name: gauss_newton
_target_: fipinn_jax.training.gauss_newton.GaussNewton
steps: 24
corrections: 10
damping: 1e-3
