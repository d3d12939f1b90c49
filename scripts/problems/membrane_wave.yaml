description: Two modes of a rectangular membrane, over five periods of the slower.
coordinates: {x: [0, 1], y: [0, 1], t: [0, 5 * sqrt(2)]}
unknowns: [u]
equations:
  wave: u_tt = laplacian(u)
conditions:
  rim: {where: boundary, equation: u = 0}
  shape: {where: t = 0, equation: u = from_exact}
  speed: {where: t = 0, equation: u_t = 0}
exact:
  u: >-
    sin(pi * x) * sin(pi * y) * cos(sqrt(2) * pi * t)
    + sin(2 * pi * x) * sin(3 * pi * y) * cos(sqrt(13) * pi * t) / 2
