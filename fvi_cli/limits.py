"""Sizes past which an input is refused before any work starts. docs/reference.md lists them."""

import os

YAML_BYTES = 16 << 20
CSV_BYTES = 1 << 30
NESTING = 40
YAML_VALUES = 2_000_000
FORMULA_LENGTH = 20_000
FORMULA_DEPTH = 60
FORMULA_OPERATIONS = 200_000
DIMENSION = 1_000
CONTINUOUS_ACTIONS = 6
NODES = 50_000_000
CHAIN_STATES = 5_000
DRAWS = 10_000_000
GAUSS_NODES = 1_000
STAGES = 1_000_000
SWEEP_RUNS = 100_000
SIMULATED_STEPS = 50_000_000
STORED_WEIGHT_BYTES = 1 << 30


def memory() -> int:
    """Bytes that one run may plan to use: three quarters of the machine's."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") * 3 // 4
    except (AttributeError, ValueError, OSError):
        return 8 << 30
