# Rust (1987), "Optimal replacement of GMC bus engines", Econometrica 55. The figures are his estimates for bus group 4,
# with a linear cost. Mileage counts in steps of 5,000 miles.
name: bus_engine
description: Rust's bus engine replacement, with logit taste shocks
parameters: {RC: 10.075, theta: 2.293, beta: 0.9999, scale: 1}
discount: beta
taste_shocks: scale
states:
  mileage: {min: 0, max: 89, step: 1}
actions:
  replace: {values: [0, 1]}
shocks:
  driven: {distribution: discrete, values: [0, 1, 2], probabilities: [0.3919, 0.5953, 0.0128]}
reward: where(replace, -RC, -0.001 * theta * mileage)
transition:
  mileage: min(where(replace, 0, mileage) + driven, 89)
