description: An oxide grows from nothing, first linearly and then as a root (Deal and Grove).
coordinates: {x: [0, 2], t: [0, 1]}
unknowns: [c, s(t)]
constants: {k: 5}
definitions:
  depth: sqrt(1/k^2 + 2*t) - 1/k
equations:
  layer: {where: x < s, equation: c_xx = 0}
conditions:
  gas: c(0, t) = 1
  reaction: {where: x = s, equation: -c_x = k*c}
  growth: {where: x = s, equation: s_t = k*c}
  start: s(0) = 0
exact:
  c: 1 - k*x/(1 + k*depth)
  s: depth
