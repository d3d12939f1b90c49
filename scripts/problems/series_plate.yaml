description: A plate heated by a sum of modes, whose totals are known.
coordinates: {x: [0, 1], y: [0, 1]}
unknowns: [u]
equations:
  heat: -laplacian(u) = sum(pi^2*(m^2 + 1)*sin(m*pi*x)*sin(pi*y)/m^2, m, 1, 7)
conditions:
  left: {where: x = 0, equation: u = 0}
  rest: {where: x = 1 or y = 0 or y = 1, equation: u = 0}
outputs:
  flow_miss: integral(-u_n, left) - sum(2/m, m, 1, 7)
  mean_miss: mean(u) - sum(2*(1 - cos(m*pi))/(pi^2*m^3), m, 1, 7)
  hottest: maximum(u)
exact:
  u: sum(sin(m*pi*x)*sin(pi*y)/m^2, m, 1, 7)
