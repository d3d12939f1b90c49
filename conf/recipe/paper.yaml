# The settings of Gao, Yan and Zhou (2023). docs/paper.md says where each comes from.
name: paper
sampler: sais
optimizer: adam
stop: paper
epsilon_r: 0.1
epsilon_p: 0.1
max_rounds: 10
time_limit: null
precision: float32
auto_scale: false
restart: false
grading: false
points:
  interior: 2000
  condition: 200
  add: 1000
  add_condition: 0
  max: 12000
  presample: false
  fallback: false
  balance: 0

# These apply whenever the named option is in use, whoever chose it.
options:
  mlp:
    {width: 20, depth: 7, activation: tanh, bias_scale: 0, input_gain: 1, output_gain: 1, max_weights: 0}
  adam: {steps: 10000, learning_rate: 1e-4}
  lbfgs: {steps: 50000, tolerance: 1e-12}
  adam_lbfgs:
    {steps: 10000, learning_rate: 1e-4, lbfgs_steps: 50000, tolerance: 1e-12, adam_in_first_round: false}
  sais:
    {level_samples: 300, elite_fraction: 0.1, final_samples: 1000, selection: worst, estimate: final}
  sais-gmm:
    {level_samples: 300, elite_fraction: 0.1, final_samples: 1000, selection: worst, estimate: final}

# The peak and the two unbounded problems also take what the authors' code adds to their text.
problems:
  poisson_peak:
    frozen_layers: 3
    keep_optimizer_state: true
    points: {design: latin}
    options:
      mlp: {depth: 8, initialisation: uniform, input_scaling: false}
      sais: {final_fit: failing}
      adam: {steps: 20000}
  poisson_two_peaks:
    sampler: sais-gmm
  burgers:
    epsilon_r: 0.01
    epsilon_p: 0.01
    optimizer: adam_lbfgs
    points: {condition: 100}
    weights: {ends: 0.5, initial: 0.5} # together, one mean over 200 points
  poisson_highdim:
    epsilon_r: 0.01
    epsilon_p: 0.005
    points: {interior: 20000, condition: 900, add: 5000, max: 70000}
    options:
      sais: {final_samples: 5000}
  poisson_unbounded:
    epsilon_r: 0.01
    epsilon_p: 1e-4
    prior: {mean: [0, 0], covariance: 3}
    frozen_layers: 3
    keep_optimizer_state: true
    points: {interior: 5000, max: 15000, design: latin}
    options:
      mlp: {depth: 8, initialisation: uniform, input_scaling: false}
      sais: {final_fit: failing, widen_by_levels: true}
      adam: {steps: 20000}
  heat_unbounded:
    epsilon_r: 0.01
    epsilon_p: 1e-10
    prior: {mean: [0, 0], covariance: 3}
    keep_optimizer_state: true
    # Only the initial condition knows of the bump, so its points must reach it.
    points: {interior: 3000, add: 2000, max: 23000, design: latin, condition_start: {x: [-6, 20]}}
    options:
      mlp: {initialisation: uniform, input_scaling: false}
      sais:
        level_samples: 600
        elite_fraction: 0.05
        final_samples: 2000
        final_fit: failing
        level_spread: 29
        widen_by_levels: true
  allen_cahn:
    epsilon_r: 0.01
    epsilon_p: 0.001
    causal: true
    # A network with ten harmonics wiggles between 200 random initial points.
    points: {interior: 1000, condition: 512, design: latin}
    weights: {initial: 100}
    options:
      mlp: {width: 128, depth: 6, periodic_harmonics: 10}
      adam: {steps: 20000}
