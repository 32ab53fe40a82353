name: forest
description: Wait or cut a forest that may burn down
parameters: {beta: 0.96, ages: 3, fire: 0.1, old_forest: 4, old_timber: 2}
discount: beta
states:
  state: {min: 0, step: 1, count: ages}   # the forest's age class
actions:
  action: {values: [wait, cut]}
shocks:
  burns: {distribution: discrete, values: [0, 1], probabilities: [1 - fire, fire]}
definitions:
  oldest: state == ages - 1
reward: where(action == wait, old_forest * oldest, where(oldest, old_timber, state > 0))
transition:
  state: where(action == cut or burns, 0, min(state + 1, ages - 1))
