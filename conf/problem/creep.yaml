description: A stress that relaxes with a fading memory, in megapascals and hours
coordinates: {t: [0, 10]}
unknowns: [S]
equations:
  memory: dS/dt = -integral(2 * exp(-3 * (t - s)) * S(s), s, 0, t)
conditions:
  start: S(0) = 80
exact:
  S: 160 * exp(-t) - 80 * exp(-2 * t)
