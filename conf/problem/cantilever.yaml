name: cantilever
description: A steel cantilever beam under uniform load, in SI units
coordinates:
  x: [0, L]
unknowns: [w]
constants:
  L: 3 # m
  E: 210e9 # Pa
  I: 8.36e-5 # m^4
  q: 5000 # N/m
equations:
  bending: E * I * w_xxxx = q
conditions:
  deflection: {where: x = 0, equation: w = 0}
  slope: {where: x = 0, equation: w_x = 0}
  moment: {where: x = L, equation: E * I * w_xx = 0}
  shear: {where: x = L, equation: E * I * w_xxx = 0}
exact:
  w: q * x^2 * (6 * L^2 - 4 * L * x + x^2) / (24 * E * I)
