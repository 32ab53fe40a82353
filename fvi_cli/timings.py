"""How long things take, in seconds, on the machine of docs/performance.md.

They decide only which of two right ways is taken, and how many states an estimate samples. No clock is read for
that, so results repeat. Only their ratios matter much.
"""

# Starting the compiled engine
IMPORT_NUMBA = 0.45
LOAD_KERNEL = 0.03  # a cached one, once numba is imported
COMPILE_KERNEL = 2.5
SHARE_SAVED_BY_COMPILING = 0.85  # of the array engine's time

# One operation of a formula, for each element of an array
OPERATION = 1e-9
SLOW_OPERATIONS = {
    "lt": 3e-9,
    "le": 3e-9,
    "eq": 6e-9,
    "pow": 5e-9,
    "crra": 5e-9,
    "sin": 8e-9,
    "cos": 8e-9,
    "tanh": 8e-9,
    "lgamma": 30e-9,
    "ndtr": 15e-9,
    "ndtri": 25e-9,
    "gammaln": 30e-9,
    "gammainc": 100e-9,
    "gammaincc": 100e-9,
    "betainc": 150e-9,
    "gammaincinv": 700e-9,
    "betaincinv": 1500e-9,
}

# The array engine
ARRAY_REWARD = 1e-8  # beside its formula
ARRAY_TRIAL = 3e-8  # keeping the best of the actions tried
ARRAY_SHARED_TRIAL = 2e-8  # the same, where the next value is known ahead
ARRAY_SEARCH_STEP = 1e-7  # choosing the next continuous action to try
ARRAY_SEARCH_CALLS = 2e-4  # NumPy's overhead in one maximisation, however few the states,
ARRAY_CALLS_PER_CONTROL = 20.0  # and the factor by which each continuous action multiplies it
ARRAY_MULTILINEAR_NODE = 2e-9  # reading one node of a stencil
ARRAY_STENCIL_NODE = 5e-9
ARRAY_FRESH_ENTRY = 3e-9  # one entry of a policy's matrix, computed and not stored
TREE_LOOKUP = 6e-7  # finding a point's neighbours in a k-d tree
SIMPLEX_LOOKUP = 3e-7  # finding its Delaunay simplex

# The compiled engine
COMPILED_CALL = 1e-8  # one reward, or the set-up of one mean
COMPILED_MULTILINEAR_NODE = 4e-10
COMPILED_STENCIL_NODE = 4e-9
COMPILED_FRESH_ENTRY = 3e-10
COMPILED_ROW = 3e-9  # of a sparse matrix, beside its entries
COMPILED_DENSITY = 2e-9  # one weight of Rust's operator
THREAD_HANDOVER = 1.5e-4

# The proof by boxes
BOX_WORK = 1.2e-8  # one unit of its work, which is a sum of two intervals

# The concave proof
CHORDS_NODE = 8e-6  # for one node of its own axis and one action,
CHORDS_DRAW = 2e-7  # for each draw there,
CHORDS_PER_ACTION = 6.0  # and the factor by which each further action multiplies both

# Sparse tables and Rust's weights
STORED_ENTRY = 1e-9  # of a sparse product
DENSE_ENTRY = 3e-10  # of a dense one
SAVED_PER_PAIR = 6e-9  # by the compiled step over a table
SAVED_PER_PATH_STATE = 1e-4  # by sweeping a shortest path problem, in place of factorising its policies
SAVED_PER_DENSITY = 1.2e-9  # by the compiled exponential

# Policy evaluation
SWEEP_CALL = 1e-5
SWEEP_STATE = 2e-9
DENSE_SOLVE_CUBED = 2e-11  # times states^3
DENSE_SOLVE_SQUARED = 1e-8
BANDED_ROW = 1e-7
BANDED_OPERATION = 2e-10
