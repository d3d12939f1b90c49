description: A membrane stretched over a hemisphere.
coordinates: {x: [-2, 2], y: [-2, 2]}
unknowns: [u]
constants: {a: 0.697965148223374, A: 0.680259411891719, B: 0.471519893402112}
definitions:
  r2: x^2 + y^2
  ball: sqrt(max(1 - r2, 0.1)) - max(r2 - 0.9, 0)/(2*sqrt(0.1))
equations:
  contact: min(-laplacian(u), u - ball) = 0
conditions:
  rim: {where: boundary, equation: u = B - A*log(r2)/2}
exact:
  u: where(r2 < a^2, sqrt(max(1 - r2, 0.1)), B - A*log(max(r2, 0.1))/2)
