description: A pin fin, typed and shown in the units of its data sheet.
coordinates: {x: [0 mm, 80 mm]}
unknowns: [T]
constants:
  k: 205 W/(m*K)
  h: 35 W m-2 K-1
  d: 0.25 in
  base: 90 °C
  air: 20 °C
  rate: sqrt(4*h/(k*d))
equations:
  fin: k*T_xx = 4*h/d * (T - air)
conditions:
  root: {where: x = 0, equation: T = base}
  tip: {where: x = 80 mm, equation: T_x = 0}
outputs:
  power: -k * pi*d^2/4 * T_x(0)
  coldest: minimum(T)
units: {x: mm, T: degC, coldest: degC, power: W}
exact:
  T: air + (base - air) * cosh(rate*(80 mm - x)) / cosh(rate * 80 mm)
