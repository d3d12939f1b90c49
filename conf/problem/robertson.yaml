description: Robertson's stiff kinetics, whose rates differ by nine orders of magnitude
coordinates: {t: [0, 1e5]}
unknowns: [A, B, C]
equations:
  first: dA/dt = -0.04 A + 1e4 B C
  second: dB/dt = 0.04 A - 1e4 B C - 3e7 B^2
  third: dC/dt = 3e7 B^2
conditions: [A(0) = 1, B(0) = 0, C(0) = 0]
