description: An ellipsoid on a foot, with two slanted bores that cross (manufactured)
tolerance: 1e-5
coordinates: [x, y, z]
region:
  union:
    - ellipse: {center: [0, 0, 1], radii: [1.2, 0.9, 0.8]}
    - extrude: {shape: {polygon: [[-1, -0.6], [1, -0.7], [0.1, 0.9]]}, z: [0, 0.6]}
holes:
  bores:
    union:
      - cylinder: {from: [-2, -1, 0.7], to: [2, 1, 1.3], radius: 0.25}
      - cylinder: {from: [0.3, -2, 1.5], to: [-0.2, 2, 0.6], radius: 0.2}
unknowns: [u]
equations: [laplacian(u) = from_exact]
conditions:
  foot: {where: z = 0, equation: u = from_exact}
  wet: {where: bores, equation: u_n + 3 * u = from_exact}
  dry: {where: elsewhere, equation: u_n = from_exact}
exact: {u: exp(x) * sin(2 * y + z)}
