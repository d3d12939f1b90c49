description: A hot steel lug that is bolted to a cool frame, from shapes and in its own units
network: local
coordinates: [x, y]
region:
  union:
    - box: {x: [0 mm, 60 mm], y: [-15 mm, 15 mm]}
    - ball: {center: [60 mm, 0 mm], radius: 15 mm}
holes:
  bolt: {ellipse: {center: [58 mm, 0 mm], radii: [9 mm, 6 mm]}}
unknowns: [T]
constants: {k: 45 W/(m*K), h: 200 W/(m^2*K)}
equations:
  heat: laplacian(T) = 0
conditions:
  hot: {where: x = 0, equation: T = 180 degC}
  frame: {where: bolt, equation: T = 40 degC}
  air: {where: elsewhere, equation: -k*T_n = h*(T - 20 degC)}
outputs:
  into_bolt: integral(-k*T_n, bolt)
units: {x: mm, y: mm, T: degC, into_bolt: W/m}
