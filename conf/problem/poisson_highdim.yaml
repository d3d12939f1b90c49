name: poisson_highdim
description: Poisson's equation in problem.dim dimensions (9 by default)
dim: 9
coordinates:
  x: {count: dim, bounds: [-1, 1]}
unknowns: [u]
equations:
  poisson: -laplacian(u) = from_exact
conditions:
  boundary:
    where: boundary
    equation: u = from_exact
exact:
  u: exp(-10 * sum(x^2))
test:
  # Uniform test points would all miss the peak. This affects the reported error only.
  focus: {mean: 0, covariance: 0.025}
