"""Sizes past which an input is refused before any work starts. docs/reference.md lists them."""

# Files
YAML_BYTES = 16 << 20
CSV_BYTES = 1 << 30
NESTING = 40  # levels of lists and mappings
YAML_VALUES = 2_000_000  # once aliases are expanded, which can multiply a small file many times over

# Formulas
FORMULA_LENGTH = 20_000  # characters
FORMULA_DEPTH = 60  # Each level takes the parser about ten of Python's 1,000 stack frames.
FORMULA_OPERATIONS = 200_000

# Models
DIMENSION = 1_000  # coordinates of one vector
NESTED_ACTIONS = 6  # continuous ones, where Newton's method does not apply. Each multiplies the work about tenfold.
NODES = 50_000_000  # nodes times finite states; also the combinations of finite actions
CHAIN_STATES = 5_000  # of all exogenous chains together, whose transition matrix is dense

# Methods and experiments
DRAWS = 10_000_000  # in one integration rule
GAUSS_NODES = 1_000  # for one shock
HORIZON = 10**15
STAGES = 1_000_000  # periods of backward induction that are computed one by one
SWEEP_RUNS = 100_000
SIMULATED_STEPS = 50_000_000  # paths times periods
STORED_WEIGHT_BYTES = 1 << 30  # for the random operator's weights
