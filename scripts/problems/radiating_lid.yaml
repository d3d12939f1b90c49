description: A block under a thin lid, which conducts along itself and radiates.
coordinates: {x: [0, 2], y: [0, 1]}
unknowns: [T, lid(x)]
equations:
  block: div((1 + T^2)*grad(T)) = from_exact
  sheet: 0.05*lid_xx - 0.1*lid^4 + 3*(T(x, 1) - lid) = from_exact
conditions:
  top: {where: y = 1, equation: (1 + T^2)*T_y + 3*(T - lid) = from_exact}
  rest: {where: x = 0 or x = 2 or y = 0, equation: T = from_exact}
  left: lid(0) = 1.5
  right: lid(2) = 1 + cos(10)/2
exact:
  T: exp(-y)*sin(3*x) + y^2
  lid: 1 + cos(5*x)/2
