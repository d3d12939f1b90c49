description: >-
  Buoyant flow in a square at Ra = 1e6. Le Quéré (1991) gives a mean Nusselt number of 8.8252.
  Nothing fixes the level of the pressure.
coordinates: {x: [0, 1], y: [0, 1]}
unknowns: [u, v, p, T]
constants: {Ra: 1e6, Pr: 0.71}
definitions:
  U: [u, v]
equations:
  momentum: dot(U, grad(U)) + grad(p) = Pr * laplacian(U) + [0, Ra * Pr * T]
  continuity: div(U) = 0
  heat: dot(U, grad(T)) = laplacian(T)
conditions:
  walls: {where: boundary, equation: U = 0}
  heated: {where: x = 0 or x = 1, equation: T = 0.5 - x}
  insulated: {where: y = 0 or y = 1, equation: T_n = 0}
outputs:
  nusselt: integral(u * T - T_x)
