description: Flow past a cylinder at Re 20, the benchmark of Schäfer and Turek (1996), in SI units
network: local
coordinates: {x: [0, 2.2], y: [0, 0.41]}
holes:
  rod: {ball: {center: [0.2, 0.2], radius: 0.05}}
unknowns: [u, v, p]
constants: {nu: 0.001}
definitions:
  U: [u, v]
equations:
  momentum: dot(U, grad(U)) + grad(p) = nu * laplacian(U)
  mass: div(U) = 0
conditions:
  inlet: {where: x = 0, equation: "U = [1.2 * y * (0.41 - y) / 0.41^2, 0]"}
  outlet: {where: x = 2.2, equation: "[nu * u_x - p, nu * v_x] = 0"}
  walls: {where: y = 0 or y = 0.41 or rod, equation: U = 0}
outputs:
  drag: 500 * integral(p * n_x - nu * u_n, rod)
