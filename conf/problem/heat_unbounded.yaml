name: heat_unbounded
description: The heat equation on the whole line, with a bump far from the first points
coordinates:
  x: [-inf, inf]
  t: [0, 1]
prior: {mean: [0], covariance: 100}
start: {x: [-6, 0]}
unknowns: [u]
equations:
  heat: u_t = u_xx
conditions:
  initial:
    where: t = 0
    equation: u = from_exact
exact:
  u: exp(-(x - 10)^2 / (4 * t + 4)) / sqrt(t + 1)
test:
  region:
    box: {x: [-6, 20]}
