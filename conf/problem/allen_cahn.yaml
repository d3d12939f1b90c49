name: allen_cahn
description: The Allen-Cahn equation, periodic, with thin fronts
coordinates:
  x: [-1, 1]
  t: [0, 1]
periodic: [x]
unknowns: [u]
constants:
  diffusion: 1e-4
  reaction: 5
equations:
  allen_cahn: u_t = diffusion * u_xx + reaction * (u - u^3)
conditions:
  initial:
    where: t = 0
    equation: u = x^2 * cos(pi * x)
reference:
  solver: allen_cahn
  diffusion: diffusion
  reaction: reaction
