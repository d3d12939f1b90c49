description: The second mode of a round drum, which shares its frequency with the third
coordinates: {r: [0, 0.18], theta: [0, 2 * pi]}
geometry: polar
unknowns: [w]
eigenvalue: omega2 # the true one is (c * 3.8317059702 / 0.18)^2
mode: 2
constants: {c: 95}
equations:
  membrane: -c^2 * laplacian(w) = omega2 * w
conditions:
  rim: {where: boundary, equation: w = 0}
outputs:
  hertz: sqrt(omega2) / (2 * pi)
