description: A steel plate that a flux heats, with a conductivity from a table of the temperature.
coordinates: {x: [0, 0.02], t: [0, 60]}
unknowns: [T]
tables:
  k: [[250, 56], [400, 50], [600, 42], [800, 34], [1000, 27], [1400, 29]]
equations:
  heat: 4e6 * T_t = diff(k(T) * T_x, x)
conditions:
  heated: {where: x = 0, equation: -k(T) * T_x = 8e5 * (1 - exp(-t / 5))}
  back: {where: x = 0.02, equation: T_x = 0}
  start: T(x, 0) = 300
tolerance: 1e-5
