description: Prandtl's stress function of a twisted bar whose section is an L
coordinates: {x: [-1, 1], y: [-1, 1]}
holes:
  cut: {box: {x: [0, 1], y: [0, 1]}}
unknowns: [phi]
equations:
  twist: laplacian(phi) = -1
conditions:
  surface: {where: boundary, equation: phi = 0}
