description: Ice grows from nothing on water at its freezing point, under a cold surface.
coordinates: {x: [0 cm, 15 cm], t: [0 h, 24 h]}
unknowns: [T, s(t)]
constants:
  k: 2.2 W/(m*K)
  rho: 917 kg/m^3
  cp: 2.1 kJ/(kg*K)
  latent: 334 kJ/kg
  melting: 0 degC
  growth: 0.2
  # The surface temperature for which Neumann's solution has that constant of growth.
  cold: melting - latent/cp * sqrt(pi) * growth * exp(growth^2) * erf(growth)
definitions:
  reach: 2*sqrt(k*t/(rho*cp))
equations:
  ice: {where: x < s, equation: rho*cp*T_t = k*T_xx}
conditions:
  surface: {where: x = 0, equation: T = cold}
  front: {where: x = s, equation: T = melting}
  stefan: {where: x = s, equation: rho*latent*s_t = k*T_x}
  start: s(0) = 0
outputs:
  thickness: s(24 h)
units: {x: cm, s: cm, thickness: cm, t: h, T: degC}
exact:
  T: cold + (melting - cold)*erf(x/reach)/erf(growth)
  s: growth*reach
