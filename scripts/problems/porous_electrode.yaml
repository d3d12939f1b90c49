description: A porous electrode under constant current, with a potential in the solid and one in the liquid.
coordinates: {x: [0, 1], t: [0, 1]}
unknowns: [c, ps, pl]
definitions:
  j: 2 * sqrt(c) * sinh((ps - pl) / 2)
equations:
  salt: c_t = 0.1 * c_xx + 0.1 * j
  solid: 10 * ps_xx = j
  liquid: diff(c * pl_x - 0.5 * c_x, x) = -j
conditions:
  collector: {where: x = 0, equation: -10 * ps_x = -3 * (1 - exp(-10 * t))}
  sealed: {where: x = 0, equation: pl_x = 0}
  separator: {where: x = 1, equation: ps_x = 0}
  grounded: {where: x = 1, equation: pl = 0}
  closed: {where: x = 0, equation: c_x = 0}
  bath: {where: x = 1, equation: c = 1}
  start: c(x, 0) = 1
