# Aiyagari (1994), Table II: the equilibrium interest rate, by risk aversion and by labour's persistence and spread.
model: aiyagari
moments:
  assets: {mean: a}
  labour: {mean: exp(z)}
  gini: {gini: a}
unknowns:
  r: {min: -0.02, max: 0.0416}
targets:
  assets: K * labour
report:
  at: [{a: 5, z: 0}]
sweep:
  parameters.spread: [0.2, 0.4]
  parameters.rho: [0, 0.3, 0.6, 0.9]
  parameters.gamma: [1, 3, 5]
