description: The head around a pumped well, off the centre of a round island, in metres and days
coordinates: {x: [-500, 500], y: [-500, 500]}
region: {ball: {center: [0, 0], radius: 500}}
unknowns: [h]
constants: {T: 200, Q: 1500, a: 200}
equations:
  flow: T * laplacian(h) = Q * delta(x - a) * delta(y)
conditions:
  shore: {where: boundary, equation: h = 30}
exact:
  h: 30 + Q / (4 * pi * T) * log(((x - a)^2 + y^2) / ((a * x / 500 - 500)^2 + (a * y / 500)^2))
