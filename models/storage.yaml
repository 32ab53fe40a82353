name: storage
description: Samuelson's commodity storage, with the market price
parameters: {beta: 0.9, retention: 0.8, power: 0.2, harvest_min: 5, harvest_max: 7}
discount: beta
states:
  y: {min: harvest_min, max: harvest_max / (1 - retention)}
actions:
  q: {min: 0, max: y}
shocks:
  h: {distribution: beta, a: 5, b: 5, min: harvest_min, max: harvest_max}
definitions:
  c: y - q
  price: power * c^(power - 1)
reward: c^power
transition:
  y: retention * q + h
euler:
  q: beta * retention * next(price) / price - 1   # the profit on storing one more unit
