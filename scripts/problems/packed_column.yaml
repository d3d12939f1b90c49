description: A front through an adsorbing bed with Langmuir's isotherm, at a Peclet number of 500.
coordinates: {z: [0, 1], t: [0, 8]}
unknowns: [c, q]
constants: {Pe: 500, k: 20}
equations:
  fluid: c_t + c_z + 5 * q_t = c_zz / Pe
  solid: q_t = k * (3 * c / (1 + 2 * c) - q)
conditions:
  inlet: {where: z = 0, equation: c - c_z / Pe = 1}
  outlet: {where: z = 1, equation: c_z = 0}
  clean: c(z, 0) = 0
  empty: q(z, 0) = 0
