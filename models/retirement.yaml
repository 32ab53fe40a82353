# Iskhakov, Jørgensen, Rust and Schjerning (2017), "The endogenous grid method for discrete-continuous dynamic choice
# models with (or without) taste shocks", Quantitative Economics 8. The figures are those of the pylcm package's example.
name: retirement
description: Consumption and when to retire, with taste shocks
parameters: {beta: 0.95, R: 1.05, rho: 1.95, disutility: 0.35, scale: 0.2, pension: 0.5}
horizon: 10
discount: beta
taste_shocks: scale
states:
  wealth: {min: pension, max: 60}
  retired: {values: [0, 1]}
actions:
  work: {values: [0, 1]}
  c: {min: 0, max: wealth}
feasible: not (retired and work)
definitions:
  wage: exp(0.75 + 0.04 * (21 + period) - 0.0002 * (21 + period)^2)
reward: crra(c, rho) - 1 / (1 - rho) - disutility * work
transition:
  wealth: R * (wealth - c) + where(work, wage, pension)   # The small pension is ours; it keeps the value finite.
  retired: 1 - work
