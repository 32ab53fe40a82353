# The same on a model whose policy has a kink, where stocks run out.
model: storage
sweep:
  approximator:
    - {method: linear, nodes: 25}
    - {method: linear, nodes: 100}
    - {method: cubic, nodes: 25}
    - {method: cubic, nodes: 100}
    - {method: sparse, level: 4}
    - {method: sparse, level: 8}
    - {method: sparse, level: 12}
