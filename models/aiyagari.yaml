description: Households who insure themselves by saving (Aiyagari 1994)
# Aiyagari, "Uninsured idiosyncratic risk and aggregate saving", Quarterly Journal of Economics 109 (1994).
# Firms pay the interest rate r and the wage w when they have the capital K.
parameters:
  r: 0.03
  gamma: 3
  rho: 0.6
  spread: 0.2 # of log labour
  alpha: 0.36
  delta: 0.08
  K: (alpha / (r + delta))^(1 / (1 - alpha)) # for each unit of labour
  w: (1 - alpha) * K^alpha
discount: 0.96
states:
  a: {min: 0, max: 150}
  z: {process: ar1, rho: rho, sd: spread * sqrt(1 - rho^2), method: tauchen}
actions:
  c: {min: 'max(cash - 150, 0)', max: cash}
definitions:
  cash: w * exp(z) + (1 + r) * a
reward: crra(c, gamma)
transition:
  a: cash - c
