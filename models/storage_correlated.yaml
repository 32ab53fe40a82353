name: storage_correlated
description: Commodity storage with correlated harvests
parameters: {beta: 0.9, retention: 0.7, persistence: 0.3, power: 0.2}
discount: beta
states:
  s: {min: 1, max: 3 / (1 - retention)}
  h: {min: 1, max: 3}
actions:
  q: {min: 0, max: s}
shocks:
  w: {distribution: beta, a: 5, b: 5, min: 1, max: 3}
definitions:
  harvest: persistence * h + (1 - persistence) * w
  c: s - q
  price: power * c^(power - 1)
reward: c^power
transition:
  s: retention * q + harvest
  h: harvest
euler:
  q: beta * retention * next(price) / price - 1
