name: helmholtz
description: The Helmholtz equation with an oscillating solution
coordinates:
  x: [-1, 1]
  y: [-1, 1]
unknowns: [u]
constants:
  k: 1
equations:
  helmholtz: laplacian(u) + k^2 * u = from_exact
conditions:
  walls:
    where: boundary
    equation: u = 0
exact:
  u: sin(pi * x) * sin(4 * pi * y)
