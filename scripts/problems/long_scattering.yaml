description: >-
  A line source's wave leaves a cylinder and crosses a square twenty wavelengths wide. The truth is
  Hankel's function.
coordinates: {x: [-1, 1], y: [-1, 1]}
holes:
  rod: {ball: {center: [0.1, 0], radius: 0.25}}
unknowns: [w]
complex: i
constants: {k: 20 * pi}
definitions:
  r: sqrt((x - 0.15)^2 + (y - 0.05)^2)
equations:
  helmholtz: laplacian(w) + k^2 * w = 0
conditions:
  surface: {where: rod, equation: w = from_exact}
  absorbing: {where: x = -1 or x = 1 or y = -1 or y = 1, equation: w_n - i * k * w = from_exact}
exact:
  w: besselj(0, k * r) + i * bessely(0, k * r)
