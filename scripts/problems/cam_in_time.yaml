description: Heat spreading in a cam that inequalities give, around an elliptic hole (manufactured)
coordinates: [x, y, t: [0, 1]]
region: {where: x^4 + 2 * y^2 + x * y < 1 and y > -0.5}
holes:
  eye: {ellipse: {center: [0.2, 0.1], radii: [0.35, 0.15]}}
unknowns: [u]
equations: [u_t - laplacian(u) / 10 + u^2 = from_exact]
conditions:
  start: {where: t = 0, equation: u = from_exact}
  rim: {where: region, equation: u = from_exact}
  inner: {where: elsewhere, equation: u_n = from_exact}
exact: {u: sin(3 * x - 2 * t) * exp(y - t)}
outputs: {heat: integral(u), flux: "integral(u_n, eye)"}
