description: A plate with a free hole under tension, in plane stress. The truth is Kirsch's.
coordinates: {x: [-4, 4], y: [-3, 3]}
holes:
  bore: {ball: {center: [0, 0], radius: 0.5}}
unknowns: [u, v]
constants: {E: 210e9, nu: 0.3, S: 1e8, a: 0.5, mu: E / (2 * (1 + nu)), kappa: (3 - nu) / (1 + nu)}
definitions:
  U: [u, v]
  stress: E * nu / (1 - nu^2) * div(U) * I + mu * (grad(U) + transpose(grad(U)))
  q: a^2 / (x^2 + y^2)
  c3: x * (x^2 - 3 * y^2) / (x^2 + y^2)
  s3: y * (3 * x^2 - y^2) / (x^2 + y^2)
equations:
  balance: div(stress) = 0
conditions:
  free: {where: bore, equation: "dot(n, stress) = 0"}
  held: {where: x = -4, equation: U = from_exact}
  pulled: {where: x = 4 or y = -3 or y = 3, equation: "dot(n, stress) = from_exact"}
exact:
  u: S / (8 * mu) * ((kappa + 1) * x + 2 * q * ((kappa + 1) * x + c3) - 2 * q^2 * c3)
  v: S / (8 * mu) * ((kappa - 3) * y + 2 * q * ((1 - kappa) * y + s3) - 2 * q^2 * s3)
