description: A cube without one octant, whose solution is singular at the re-entrant corner.
coordinates: {x: [-1, 1], y: [-1, 1], z: [-1, 1]}
holes:
  octant: {box: {x: [0, 1], y: [0, 1], z: [0, 1]}}
unknowns: [u]
equations:
  poisson: laplacian(u) = from_exact
conditions:
  walls: {where: boundary, equation: u = from_exact}
exact:
  u: (x^2 + y^2 + z^2)^0.25
