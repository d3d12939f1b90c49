name: poisson_unbounded
description: Poisson's equation in the plane outside a five-lobed star
coordinates:
  x: [-inf, inf]
  y: [-inf, inf]
holes:
  star:
    polar: {center: [0, 0], radius: 1 - cos(5 * theta) / 4}
prior: {mean: [0, 0], covariance: 36}
start: {x: [-2, 2], y: [-2, 2]}
unknowns: [u]
equations:
  poisson: -laplacian(u) = from_exact
conditions:
  boundary:
    where: star
    equation: u = from_exact
exact:
  u: exp(-(x - 4)^2 - (y - 4)^2)
test:
  region:
    ball: {center: [0, 0], radius: 10}
