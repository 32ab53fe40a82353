name: growth_capital
description: Growth with next capital as the action; closed form
parameters:
  alpha: 0.3
  beta: 0.95
  swing: 0.05   # log productivity is -swing or +swing
  stay: 0.9     # the probability that it does not change
  steady: (alpha * beta)^(1 / (1 - alpha))
  k_min: 0.5 * steady
  k_max: 1.5 * steady
discount: beta
states:
  k: {min: k_min, max: k_max}
  z:
    values: [-swing, swing]
    matrix: [[stay, 1 - stay], [1 - stay, stay]]
actions:
  k_next: {min: k_min, max: 'min(k_max, y)'}
definitions:
  y: exp(z) * k^alpha
  c: y - k_next
reward: log(c)
transition:
  k: k_next
euler:
  k_next: beta * c / next(c) * alpha * next(y) / k_next - 1
exact:
  when: alpha * beta * exp(-swing) * k_min^alpha >= k_min and alpha * beta * exp(swing) * k_max^alpha <= k_max
  policy: {k_next: alpha * beta * y}
  value: >-
    (alpha * log(k) + z / (1 - beta * (2 * stay - 1))) / (1 - alpha * beta)
    + (log(1 - alpha * beta) + alpha * beta * log(alpha * beta) / (1 - alpha * beta)) / (1 - beta)
