name: inventory
description: Stock control with a fixed cost; needs a horizon
parameters: {beta: 1, capacity: 3, price: 8, fixed_cost: 4, unit_cost: 2, holding_cost: 1}
discount: beta
states:
  stock: {min: 0, max: capacity, step: 1}
actions:
  order: {min: 0, max: capacity, step: 1}
shocks:
  demand: {distribution: discrete, values: [0, 1, 2], probabilities: [0.25, 0.5, 0.25]}
definitions:
  on_hand: stock + order
feasible: on_hand <= capacity
reward: price * min(on_hand, demand) - where(order > 0, fixed_cost + unit_cost * order, 0) - holding_cost * on_hand
transition:
  stock: max(on_hand - demand, 0)
