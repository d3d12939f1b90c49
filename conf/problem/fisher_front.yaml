description: An invading population's front, in kilometres and years
# Errors ahead of the front grow as exp(r * t), so after 25 years rounding leaves five digits.
coordinates: {x: [-40, 160], t: [0, 16]}
unknowns: [n]
constants: {D: 4, r: 1, K: 500}
equations:
  growth: n_t = D * n_xx + r * n * (1 - n / K)
conditions:
  ends: {where: boundary, equation: n = from_exact}
  start: {where: t = 0, equation: n = from_exact}
exact:
  n: K / (1 + exp(sqrt(r / (6 * D)) * x - 5 * r * t / 6))^2
