name: kdv
description: One soliton of the Korteweg-de Vries equation
coordinates:
  x: [-10, 10]
  t: [0, 2]
unknowns: [u]
constants:
  speed: 4
equations:
  kdv: u_t + 6 * u * u_x + u_xxx = 0
conditions:
  initial:
    where: t = 0
    equation: u = from_exact
  ends:
    where: boundary
    equation: u = from_exact
  slope: # a third-order equation needs a third boundary condition
    where: x = 10
    equation: u_x = from_exact
exact:
  u: speed / 2 * sech(sqrt(speed) / 2 * (x + 4 - speed * t))^2
