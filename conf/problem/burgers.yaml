name: burgers
description: Burgers' equation, which steepens into a shock
coordinates:
  x: [-1, 1]
  t: [0, 1]
unknowns: [u]
constants:
  nu: 0.01 / pi
equations:
  burgers: u_t + u * u_x = nu * u_xx
conditions:
  ends:
    where: boundary
    equation: u = 0
  initial:
    where: t = 0
    equation: u = -sin(pi * x)
reference:
  solver: cole_hopf
  viscosity: nu
