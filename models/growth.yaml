name: growth
description: Brock-Mirman stochastic growth, with a closed form
parameters: {alpha: 0.4, beta: 0.96, gamma: 1, spread: 0.2, y_min: 0.2, y_max: 2}
discount: beta
states:
  y: {min: y_min, max: y_max}
actions:
  k:
    min: (y_min / (1 - spread))^(1 / alpha)   # the least capital that keeps output in range
    max: y
shocks:
  u: {distribution: uniform, min: 1 - spread, max: 1 + spread}
definitions:
  c: y - k
reward: crra(c, gamma)
transition:
  y: k^alpha * u
euler:
  k: beta * (c / next(c))^gamma * alpha * k^(alpha - 1) * u - 1
exact:
  # The closed form holds where it is feasible and keeps output in range.
  when: >-
    gamma == 1
    and (alpha * beta * y_min)^alpha * (1 - spread) >= y_min
    and (alpha * beta * y_max)^alpha * (1 + spread) <= y_max
  policy: {k: alpha * beta * y}
  value: >-
    log(y) / (1 - alpha * beta)
    + (log(1 - alpha * beta)
       + beta / (1 - alpha * beta) * (alpha * log(alpha * beta)
          + where(spread > 0,
                  ((1 + spread) * log(1 + spread) - (1 - spread) * log(1 - spread)) / (2 * spread) - 1,
                  0)))
    / (1 - beta)
