description: Van der Pol's oscillator at mu = 1000, through three of its jumps.
coordinates: {t: [0, 3000]}
unknowns: [x]
equations:
  oscillator: x'' - 1000 (1 - x^2) x' + x = 0
conditions: [x(0) = 2, x'(0) = 0]
