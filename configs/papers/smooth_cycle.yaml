# Linear, cubic and sparse approximators on a smooth model.
model: business_cycle
sweep:
  approximator:
    - {method: linear, nodes: 10}
    - {method: linear, nodes: 40}
    - {method: cubic, nodes: 6}
    - {method: cubic, nodes: 12}
    - {method: cubic, nodes: 24}
    - {method: sparse, level: 2}
    - {method: sparse, level: 3}
    - {method: sparse, level: 5}
