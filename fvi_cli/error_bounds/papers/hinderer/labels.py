"""What all of Hinderer's (1976) rows share: a name and a source from the paper's label, and his relative error."""

from typing import Any

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.error_bounds.records import Bound

# These are always shown. The rest are shown on request, or where one is the tightest.
_IMPORTANT = ("(4.13)", "(4.24)", "(5.10)", "(5.12)", "(5.18)", "Theorem 4.7", "(6.5)", "(6.6)", "(6.8)", "(6.9)")
_EARLIER_AUTHORS = {"(3.1)": "MacQueen", "(3.4)": "Martin", "(3.6)": "Martin", "(3.12)": "Rieder", "(5.5)": "Porteus"}


def labelled_row(label: str, quantity: str, **fields: Any) -> Bound:
    """The row for a label such as (6.5') or Theorem 4.7, named hinderer_6.5_primed or hinderer_theorem_4.7."""
    name = label.strip("()").lower().replace(" ", "_").replace("'", "_primed")
    source = f"Hinderer 1976, {label}"
    if label in _EARLIER_AUTHORS:
        source += f", after {_EARLIER_AUTHORS[label]}"
    minor = label not in _IMPORTANT or "reason" in fields
    return Bound(f"hinderer_{name}", source, quantity, minor=minor, **fields)


def relative_error(error: Array | float, truth: Array | None) -> float | None:
    """The largest |error / truth| over the states, with 0 / 0 as 0. None if the truth is not known."""
    if truth is None:
        return None
    with np.errstate(all="ignore"):
        return float(np.nanmax(np.where(error == 0, 0.0, np.abs(error / truth))))
