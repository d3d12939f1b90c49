name: cooling_rod
description: A rod of 100 m cooling from 400 K towards 300 K over a day, in SI units
coordinates:
  x: [0, L]
  t: [0, 24 * 3600]
unknowns: [T]
constants:
  L: 100 # m
  alpha: 0.02 # m^2/s
equations:
  heat: T_t = alpha * T_xx
conditions:
  ends:
    where: boundary
    equation: T = 300
  initial:
    where: t = 0
    equation: T = 300 + 100 * sin(pi * x / L)
exact:
  T: 300 + 100 * sin(pi * x / L) * exp(-alpha * (pi / L)^2 * t)
