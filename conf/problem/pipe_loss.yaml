description: The heat that a pipe loses through its lagging, and the lagging's mean temperature.
coordinates: {x: [-1, 1], y: [-1, 1]}
region: {ball: {center: [0, 0], radius: 1}}
holes:
  pipe: {ball: {center: [0, 0], radius: 0.3}}
unknowns: [T]
equations:
  heat: laplacian(T) = 0
conditions:
  hot: {where: pipe, equation: T = 1}
  air: {where: boundary and x^2 + y^2 > 0.5, equation: T = 0}
outputs:
  loss: integral(T_n, pipe)
  average: mean(T)
  steepest: maximum(norm(grad(T)))
exact:
  T: log(x^2 + y^2)/(2*log(0.3))
