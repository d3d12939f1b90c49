description: One solution for every cooling fin within three ranges, in SI units
coordinates: {x: [0, 0.05]}
ranges: {k: [20, 400], h: [5, 100], d: [1e-3, 4e-3]}
unknowns: [T]
definitions:
  m: sqrt(2 * h / (k * d))
equations:
  fin: T_xx = m^2 * (T - 293)
conditions:
  base: T(0) = 353
  tip: T_x(0.05) = 0
exact:
  T: 293 + 60 * cosh(m * (0.05 - x)) / cosh(m * 0.05)
