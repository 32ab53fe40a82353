# The first row of Table 1 in Longstaff and Schwartz (2001), "Valuing American options by simulation", Review of
# Financial Studies 14: a put on a lognormal stock, which can be exercised 50 times a year.
name: american_put
description: An American put option, whose exercise ends the problem
parameters: {strike: 40, r: 0.06, sigma: 0.2, dates: 50, years: 1, dt: 1 / dates}
horizon: dates * years + 1
discount: exp(-r * dt) * (1 - exercise)
states:
  price: {min: strike / 4, max: 3 * strike}
actions:
  exercise: {values: [0, 1]}
shocks:
  e: {distribution: normal, sd: 1}
reward: exercise * max(strike - price, 0)
transition:
  price: price * exp((r - sigma^2 / 2) * dt + sigma * sqrt(dt) * e)
