model: job_search
report:
  at: [{wage: 20}, {wage: 45}, {wage: 55}]
