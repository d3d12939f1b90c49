description: The breather of two solitons in the nonlinear Schrödinger equation, over one period.
coordinates: {x: [-12, 12], t: [0, pi / 2]}
unknowns: [q]
complex: i
equations:
  schroedinger: i * q_t + q_xx / 2 + (re(q)^2 + im(q)^2) * q = 0
conditions:
  ends: {where: boundary, equation: q = from_exact}
  start: q(x, 0) = 2 * sech(x)
exact:
  q: >-
    4 * exp(i * t / 2) * (cosh(3 * x) + 3 * exp(4 * i * t) * cosh(x))
    / (cosh(4 * x) + 4 * cosh(2 * x) + 3 * cos(4 * t))
