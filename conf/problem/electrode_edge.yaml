description: The potential at the edge of an electrode, where the condition changes along a side
coordinates: {x: [-2e-3, 2e-3], y: [0, 1e-3]}
unknowns: [V]
equations:
  laplace: laplacian(V) = 0
conditions:
  electrode: {where: y = 0 and x > 0, equation: V = 5}
  insulator: {where: y = 0 and x < 0, equation: V_n = 0}
  far: {where: x = -2e-3 or x = 2e-3 or y = 1e-3, equation: V = from_exact}
exact:
  V: 5 - 50 * (x^2 + y^2)^0.25 * sin(atan2(y, x) / 2)
