description: Robertson's kinetics, whose rates span nine decades, over nine decades of time.
coordinates: {t: [0, 1e9]}
unknowns: [A, B, C]
equations:
  - A' = -0.04 A + 1e4 B C
  - B' = 0.04 A - 1e4 B C - 3e7 B^2
  - C' = 3e7 B^2
conditions: [A(0) = 1, B(0) = 0, C(0) = 0]
