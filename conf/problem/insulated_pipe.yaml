description: A steel pipe under mineral wool, with a contact resistance, in SI units
coordinates: {r: [0.05, 0.11]}
geometry: cylindrical
unknowns: [T]
constants: {k: 0.04, contact: 0.002, h: 10}
materials:
  steel: {where: r < 0.06, constants: {k: 45}}
definitions:
  inner: log(0.06 / 0.05) / 45
  Q: (450 - 290) / (inner + contact / 0.06 + log(0.11 / 0.06) / 0.04 + 1 / (h * 0.11))
equations:
  conduction: div(k * grad(T)) = 0
conditions:
  steam: {where: r = 0.05, equation: T = 450}
  gap: {where: steel, equation: jump(T) = contact * k * T_n}
  air: {where: r = 0.11, equation: -k * T_n = h * (T - 290)}
outputs:
  loss: -2 * pi * 0.11 * 0.04 * T_r(0.11) # W/m
exact:
  T: >-
    450 - Q * ((r < 0.06) * log(r / 0.05) / 45
    + (r >= 0.06) * (inner + contact / 0.06 + log(r / 0.06) / 0.04))
