description: A ball that warms in an oven, in feet, hours and degrees Fahrenheit.
geometry: spherical
coordinates: {r: [0 in, 3 in], t: [0 min, 90 min]}
unknowns: [T]
constants:
  k: 0.26 BTU/(h*ft*degF)
  rho: 66 lb/ft³
  cp: 0.8 BTU/(lb*degF)
  R: 3 in
  oven: 350 °F
  cold: 40 °F
definitions:
  shape: Sinc(pi*r/R)
equations:
  heat: rho*cp*T_t = k*laplacian(T)
conditions:
  skin: {where: r = 3 in, equation: T = oven}
  start: {where: t = 0, equation: T = oven + (cold - oven)*shape}
units: {T: degF, r: in, t: min}
exact:
  T: oven + (cold - oven)*shape*exp(-pi^2*k*t/(rho*cp*R^2))
