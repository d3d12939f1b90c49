description: A hot plate in a stirred bath, whose temperature depends on time alone.
coordinates: {x: [0, 1], t: [0, 1]}
unknowns: [T, bath(t)]
constants: {q: 2, capacity: -tan(q)/q}
equations:
  plate: T_t = T_xx
  water: capacity*bath_t = -T_x(1, t)
conditions:
  middle: {where: x = 0, equation: T_x = 0}
  wetted: {where: x = 1, equation: T = bath}
  hot: T(x, 0) = 1 + cos(q*x)
  cold: bath(0) = 1 + cos(q)
exact:
  T: 1 + cos(q*x)*exp(-q^2*t)
  bath: 1 + cos(q)*exp(-q^2*t)
