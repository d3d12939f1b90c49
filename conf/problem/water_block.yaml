description: A copper block that is heated from above and cooled by a bore, in its own units
network: local
tolerance: 1e-4
coordinates: {x: [0 mm, 40 mm], y: [0 mm, 30 mm], z: [0 mm, 20 mm]}
holes:
  bore: {cylinder: {from: [0 mm, 12 mm, 8 mm], to: [40 mm, 12 mm, 8 mm], radius: 4 mm}}
unknowns: [T]
constants: {k: 390 W/(m*K), h: 8 kW/(m^2*K)}
equations:
  heat: laplacian(T) = 0
conditions:
  heated: {where: z = 20 mm, equation: k*T_n = 30 W/cm^2 * exp(-((x - 15 mm) / (12 mm))^2)}
  water: {where: bore, equation: -k*T_n = h*(T - 20 degC)}
  rest: {where: elsewhere, equation: T_n = 0}
outputs:
  hottest: maximum(T)
units: {x: mm, y: mm, z: mm, T: degC, hottest: degC}
