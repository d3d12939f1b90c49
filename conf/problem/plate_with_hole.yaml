name: plate_with_hole
description: Steady heat in a plate with a hole, with Neumann and Robin sides (manufactured)
coordinates:
  x: [0, 2]
  y: [0, 1]
holes:
  bore:
    ball: {center: [0.8, 0.5], radius: 0.25}
unknowns: [T]
constants:
  h: 5
definitions:
  k: 1 + x * y / 2
equations:
  heat: -diff(k * T_x, x) - diff(k * T_y, y) = from_exact
conditions:
  held:
    where: x = 0 or bore
    equation: T = from_exact
  flux:
    where: y = 0 or y = 1
    equation: k * T_n = from_exact
  cooled:
    where: x = 2
    equation: k * T_n + h * T = from_exact
exact:
  T: exp(-x / 2) * cos(2 * y) + sin(3 * x) * y^2
