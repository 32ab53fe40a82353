# McCall (1970), "Economics of information and job search", QJE 84. A job lasts for ever, so taking it ends the problem.
name: job_search
description: McCall's job search, which stops by a discount of 0
parameters:
  beta: 0.95
  benefit: 25
  lowest: 10
  highest: 60
  # For the closed form: the reservation wage w solves w - benefit = k * (highest - w)^2.
  k: beta / (1 - beta) / (2 * (highest - lowest))
  reservation_wage: highest - (sqrt(1 + 4 * k * max(highest - benefit, 0)) - 1) / (2 * k)
discount: where(accept, 0, beta)
states:
  wage: {min: lowest, max: highest}   # the offer in hand
actions:
  accept: {values: [0, 1]}
shocks:
  offer: {distribution: uniform, min: lowest, max: highest}
reward: where(accept, wage / (1 - beta), benefit)
transition:
  wage: offer
exact:
  value: max(wage, reservation_wage) / (1 - beta)
  when: benefit < highest and reservation_wage > lowest
