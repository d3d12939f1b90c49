description: A relaxation oscillator, over three of its periods
coordinates: {t: [0, 60]}
unknowns: [x]
constants: {mu: 10}
equations:
  oscillator: x'' - mu (1 - x^2) x' + x = 0
conditions:
  - x(0) = 2
  - x'(0) = 0
