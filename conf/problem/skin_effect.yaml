description: The current density in a copper strip at 20 kHz, in SI units
coordinates: {x: [0, 2e-3]}
unknowns: [J]
complex: j
constants: {sigma: 5.8e7, mu: 4e-7 * pi, omega: 2 * pi * 20e3, k: sqrt(j * omega * mu * sigma)}
equations:
  diffusion: J_xx = j * omega * mu * sigma * J
conditions:
  middle: J_x(0) = 0
  surface: J(2e-3) = 1e6
outputs:
  amplitude: abs(J)
exact:
  J: 1e6 * cosh(k * x) / cosh(k * 2e-3)
