description: A cold solid melts from nothing, as in Neumann's solution with two phases.
coordinates: {x: [0, 2], t: [0, 1]}
unknowns: [T, s(t)]
constants:
  g: 0.4
  latent: (exp(-g^2)/erf(g) - 0.5*exp(-g^2)/erfc(g))/(sqrt(pi)*g)
definitions:
  z: x/(2*sqrt(t + 1e-300))
equations:
  liquid: {where: x < s, equation: T_t = T_xx}
  solid: {where: x > s, equation: T_t = T_xx}
conditions:
  hot: T(0, t) = 1
  far: {where: x = 2, equation: T = 0.5*(erfc(z)/erfc(g) - 1)}
  melting: {where: x = s, equation: T = 0}
  stefan: {where: x = s, equation: latent*s_t = jump(T_x)}
  cold: T(x, 0) = -0.5
  start: s(0) = 0
exact:
  T: where(z < g, 1 - erf(z)/erf(g), 0.5*(erfc(z)/erfc(g) - 1))
  s: 2*g*sqrt(t)
