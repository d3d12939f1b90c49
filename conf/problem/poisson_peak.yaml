name: poisson_peak
description: Poisson's equation with one sharp peak
coordinates:
  x: [-1, 1]
  y: [-1, 1]
unknowns: [u]
equations:
  poisson: -laplacian(u) = from_exact
conditions:
  boundary:
    where: boundary
    equation: u = from_exact
exact:
  u: exp(-1000 * ((x - 0.5)^2 + (y - 0.5)^2))
