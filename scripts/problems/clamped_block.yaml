description: An elastic block that is clamped at one end and hangs under its own weight.
coordinates: {x: [0, 2], y: [0, 1], z: [0, 1]}
unknowns: [u, v, w]
constants: {lambda: 1.5, mu: 1}
definitions:
  U: [u, v, w]
  stress: lambda * div(U) * I + mu * (grad(U) + transpose(grad(U)))
equations:
  balance: div(stress) = [0, 0, 0.01]
conditions:
  clamped: {where: x = 0, equation: U = 0}
  free: {where: boundary and x > 0, equation: "dot(n, stress) = 0"}
tolerance: 1e-3
