model: bus_engine
report:
  at: [{mileage: 0}, {mileage: 30}, {mileage: 60}, {mileage: 89}]
