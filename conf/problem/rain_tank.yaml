description: A reservoir fed by a measured inflow over two days, in cubic metres and hours
coordinates: {t: [0, 48]}
unknowns: [V]
tables:
  inflow: {t: [0, 6, 9, 14, 24, 30, 48], inflow: [20, 25, 180, 90, 30, 60, 15]}
equations:
  balance: dV/dt = inflow(t) - 2.5 * sqrt(V)
conditions:
  start: V(0) = 100
outputs:
  final: V(48)
