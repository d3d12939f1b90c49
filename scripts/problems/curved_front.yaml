description: A front along an ellipse, a five-hundredth of the domain wide, in a nonlinear equation.
coordinates: {x: [-1, 1], y: [-1, 1]}
unknowns: [u]
equations:
  reaction: -laplacian(u) + 10 * u^3 = from_exact
conditions:
  walls: {where: boundary, equation: u = from_exact}
exact:
  u: tanh(120 * ((x - 0.1)^2 / 0.5 + y^2 / 0.3 - 1) / 2)
