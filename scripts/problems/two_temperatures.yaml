description: Electrons and lattice of a gold film under a laser pulse of 100 fs, followed for 50 ps.
coordinates: {x: [0, 2e-7], t: [0, 5e-11]}
unknowns: [Te, Tl]
constants: {gamma: 70, Cl: 2.5e6, G: 2.6e16, k0: 315, depth: 15.3e-9, tp: 1e-13, F: 20}
definitions:
  S: 0.94 * F / (tp * depth) * exp(-x / depth - 2.77 * ((t - 1e-12) / tp)^2)
equations:
  electrons: gamma * Te * Te_t = diff(k0 * Te / Tl * Te_x, x) - G * (Te - Tl) + S
  lattice: Cl * Tl_t = G * (Te - Tl)
conditions:
  closed: {where: boundary, equation: Te_x = 0}
  cold_electrons: Te(x, 0) = 300
  cold_lattice: Tl(x, 0) = 300
