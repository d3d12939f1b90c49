name: wave
description: A plucked string
coordinates:
  x: [0, 1]
  t: [0, 1]
unknowns: [u]
constants:
  c: 2
equations:
  wave: u_tt = c^2 * u_xx
conditions:
  ends:
    where: boundary
    equation: u = 0
  shape:
    where: t = 0
    equation: u = sin(pi * x) + sin(2 * pi * x) / 2
  speed:
    where: t = 0
    equation: u_t = 0
exact:
  u: sin(pi * x) * cos(c * pi * t) + sin(2 * pi * x) * cos(2 * c * pi * t) / 2
