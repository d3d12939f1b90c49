description: A fast reaction in a spherical pellet, confined to a thin shell, in SI units
coordinates: {r: [0, R]}
geometry: spherical
unknowns: [c]
constants: {R: 2e-3, D: 1e-9, k: 250, m: sqrt(k / D)}
equations:
  balance: D * laplacian(c) = k * c
conditions:
  surface: {where: boundary, equation: c = 40}
outputs:
  effectiveness: integral(c) / (40 * 4 / 3 * pi * R^3)
exact:
  c: 40 * R / r * (exp(m * (r - R)) - exp(-m * (r + R)))
