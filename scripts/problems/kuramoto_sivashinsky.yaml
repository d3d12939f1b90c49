description: Kassam and Trefethen's (2005) case of the Kuramoto-Sivashinsky equation, into its chaos.
coordinates: {x: [0, 32 * pi], t: [0, 150]}
periodic: [x]
unknowns: [u]
equations:
  flame: u_t + u * u_x + u_xx + u_xxxx = 0
conditions:
  start: u(x, 0) = cos(x / 16) * (1 + sin(x / 16))
