description: A front between two phases of different diffusivity, with heat on both sides.
coordinates: {x: [0, 2], t: [0, 1]}
unknowns: [T, s(t)]
equations:
  liquid: {where: x < s, equation: T_t = T_xx}
  solid: {where: x > s, equation: T_t = 0.2*T_xx}
conditions:
  hot: T(0, t) = 2*(exp(t + 0.3) - 1)
  cold: T(2, t) = exp(5*(t - 1.7)) - 1
  melting: {where: x = s, equation: T = 0}
  stefan: {where: x = s, equation: s_t = 0.2*outside(T_x) - inside(T_x)}
  melt: {where: t = 0 and x < s, equation: T = 2*(exp(0.3 - x) - 1)}
  rest: {where: t = 0 and x > s, equation: T = exp(5*(0.3 - x)) - 1}
  start: s(0) = 0.3
exact:
  T: where(x < t + 0.3, 2*(exp(t + 0.3 - x) - 1), exp(5*(t + 0.3 - x)) - 1)
  s: t + 0.3
