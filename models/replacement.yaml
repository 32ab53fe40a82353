name: replacement
description: Keep or replace one wearing machine
parameters: {beta: 0.9, running_cost: 2, new_cost: 1.2, drift: 0.1, sd: 0.2}
discount: beta
objective: minimize
states:
  wear: {min: 0, max: 1}
actions:
  choice: {values: [keep, replace]}
definitions:
  in_use: where(choice == replace, 0, wear)
reward: running_cost * in_use + where(choice == replace, new_cost, 0)
transition:
  wear: {distribution: normal, mean: in_use + drift, sd: sd, min: 0, max: 1}
