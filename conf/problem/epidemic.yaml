description: An epidemic that starts with ten people in a million, over 200 days
coordinates: {t: [0, 200]}
unknowns: [S, I, R]
constants: {people: 1e6, contacts: 0.4, recovery: 0.1}
definitions:
  infections: contacts * S * I / people
equations:
  healthy: dS/dt = -infections
  ill: dI/dt = infections - recovery * I
  immune: dR/dt = recovery * I
conditions: [S(0) = people - 10, I(0) = 10, R(0) = 0]
