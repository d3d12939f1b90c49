description: An RLC circuit whose supply is switched off after 2 ms, in SI units
coordinates: {t: [0, 5e-3]}
unknowns: [q]
constants: {L: 0.01, R: 5, C: 1e-6, V: 12, opened: 2e-3}
definitions:
  a: R / (2 L)
  w: sqrt(1 / (L C) - a^2)
equations:
  loop: L q'' + R q' + q / C = V * (t < opened)
conditions: [q(0) = 0, q'(0) = 0]
exact:
  q: >-
    C V (1 - exp(-a t) (cos(w t) + a / w * sin(w t)))
    - (t >= opened) * C V (1 - exp(-a (t - opened)) (cos(w (t - opened)) + a / w * sin(w (t - opened))))
