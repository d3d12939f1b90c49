description: >-
  The driven cavity at Re 1000. Botella and Peyret (1998) give u = -0.3885698 and v = 0.3769447
  at the two points of the outputs.
coordinates: {x: [0, 1], y: [0, 1]}
unknowns: [u, v, p]
definitions:
  U: [u, v]
equations:
  momentum: dot(U, grad(U)) + grad(p) = laplacian(U) / 1000
  continuity: div(U) = 0
conditions:
  lid: {where: y = 1, equation: "U = [1, 0]"}
  walls: {where: x = 0 or x = 1 or y = 0, equation: U = 0}
outputs:
  least_u: u(0.5, 0.1717)
  largest_v: v(0.1578, 0.5)
