# Aiyagari's (1994) stationary equilibrium: the interest rate at which households hold the capital that firms want.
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
