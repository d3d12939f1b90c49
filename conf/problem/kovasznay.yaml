name: kovasznay
description: Kovasznay flow, a steady solution of the Navier-Stokes equations
coordinates:
  x: [-0.5, 1]
  y: [-0.5, 1.5]
unknowns: [u, v, p]
constants:
  Re: 40
  lambda: Re / 2 - sqrt(Re^2 / 4 + 4 * pi^2)
equations:
  momentum_x: u * u_x + v * u_y + p_x = laplacian(u) / Re
  momentum_y: u * v_x + v * v_y + p_y = laplacian(v) / Re
  continuity: u_x + v_y = 0
conditions:
  wall_u:
    where: boundary
    equation: u = from_exact
  wall_v:
    where: boundary
    equation: v = from_exact
  pressure:
    where: x = 1 and y = 0
    equation: p = from_exact
exact:
  u: 1 - exp(lambda * x) * cos(2 * pi * y)
  v: lambda / (2 * pi) * exp(lambda * x) * sin(2 * pi * y)
  p: (1 - exp(2 * lambda * x)) / 2
