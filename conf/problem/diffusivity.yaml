name: diffusivity
description: A diffusivity fitted to 200 noisy observations; the true value is 0.1
coordinates:
  x: [0, 1]
  t: [0, 1]
unknowns: [u]
parameters:
  D: 0.5
equations:
  diffusion: u_t = D * u_xx
conditions:
  ends:
    where: boundary
    equation: u = 0
  initial:
    where: t = 0
    equation: u = sin(pi * x)
# Synthetic: `exact` at uniform random points, plus Gaussian noise of 1% of its RMS.
observations: diffusivity.csv
exact:
  u: sin(pi * x) * exp(-0.1 * pi^2 * t)
