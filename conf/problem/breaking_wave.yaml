description: A wave with no viscosity, which breaks at t = 1. The run says so, and does not converge.
coordinates: {x: [0, 2*pi], t: [0, 2]}
periodic: [x]
unknowns: [u]
equations: {law: u_t + u*u_x = 0}
conditions: {start: "u(x, 0) = 0.5 + sin(x)"}
