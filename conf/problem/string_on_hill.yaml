description: A string pulled taut over a hill.
coordinates: {x: [-1, 1]}
unknowns: [u]
constants: {a: 1 - sqrt(3)/2}
equations:
  contact: min(-u_xx, u - (0.5 - 2*x^2)) = 0
conditions:
  ends: {where: boundary, equation: u = 0}
exact:
  u: where(abs(x) < a, 0.5 - 2*x^2, 4*a*(1 - abs(x)))
