description: A quarter of a thick steel tube under inner pressure, in plane strain and SI units
coordinates: {x: [0, 0.2], y: [0, 0.2]}
region: {ball: {center: [0, 0], radius: 0.2}}
holes:
  bore: {ball: {center: [0, 0], radius: 0.1}}
unknowns: [u, v]
constants: {lambda: 115e9, mu: 77e9, P: 50e6, A: P / (6 * (lambda + mu)), B: P * 0.04 / (6 * mu)}
definitions:
  U: [u, v]
  stress: lambda * div(U) * I + mu * (grad(U) + transpose(grad(U)))
equations:
  balance: div(stress) = 0
conditions:
  pressed:
    where: bore
    equation: dot(n, stress) = -P * n
  free:
    where: boundary and x > 0 and y > 0 and x^2 + y^2 > 0.02
    equation: dot(n, stress) = 0
  mirror:
    where: x = 0 or y = 0
    equation: dot(n, U) = 0
  sliding:
    where: x = 0 or y = 0
    equation: cross(n, dot(n, stress)) = 0
exact:
  u: (A + B / (x^2 + y^2)) * x
  v: (A + B / (x^2 + y^2)) * y
