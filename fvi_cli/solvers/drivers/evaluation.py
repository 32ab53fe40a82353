"""Policy evaluation: solving v = r + beta P v, by sweeps, by a direct solver or by a Krylov method.

Sweeps ignore the part of the error that depends on the exogenous state alone, and remove it exactly at the end.
With no exogenous chain that is the shift to the middle of Porteus's interval. They therefore converge as fast as
the endogenous state forgets its past, however near beta is to 1.
"""

import math
from collections.abc import Callable

import numpy as np

from fvi_cli.arrays import EPS, Array, norm
from fvi_cli.clock import library
from fvi_cli.solvers.drivers import linear_systems
from fvi_cli.solvers.operators.base import Chain

_PROBE, _MODIFIED_SWEEPS, _CHECK_EVERY = 8, 48, 4
_LARGEST_DENSE, _LARGEST_BAND = 3000, 40_000_000
_CALL_SECONDS = 1e-5


class Evaluator:
    """Evaluates one policy after another for `method`, and remembers which way paid off. `used` names those tried."""

    def __init__(self, method: str, beta: float, averages: bool) -> None:
        self.method, self.beta, self.averages = method, beta, averages
        self.slow = method == "policy_iteration"
        self.krylov_fails = False
        self.used: dict[str, None] = {}

    def __call__(self, chain: Chain, v: Array, rough: float, fine: float) -> Array:
        """The policy's value, from the guess v, with a residual of about `rough`; `fine` is the least that matters."""
        floor = 4 * EPS * norm(v)
        rough, fine = max(rough, floor), max(fine, floor)
        if self.method == "modified_policy_iteration" or (self.method == "auto" and not self.averages):
            return self.sweep(chain, v, rough, _MODIFIED_SWEEPS)[0]
        target = fine if self.method == "policy_iteration" else rough
        sweep_seconds, sweeps = chain.seconds + _CALL_SECONDS + 2e-9 * len(v), 200.0
        if not self.slow:
            v, residual, rate = self.sweep(chain, v, target, _PROBE)
            if residual <= target:
                return v
            sweeps = math.log(target / residual) / math.log(min(rate, 1 - 1e-9))
        if (
            sweeps > 24
            and (direct := self._direct(chain))
            and direct[0] < (10 if self.slow else 2) * sweeps * sweep_seconds
        ):
            solved = direct[2]()
            if solved is not None:
                self.slow = True
                self.used[direct[1]] = None
                return solved
        if not self.slow and (sweeps < 300 or sweeps * sweep_seconds < 0.1):
            v, residual, _ = self.sweep(chain, v, target, int(2 * sweeps) + _PROBE)
            if residual <= target:
                return v
        return self._iterative(chain, v, target)

    def sweep(self, chain: Chain, v: Array, target: float, most: int) -> tuple[Array, float, float]:
        """Apply T_pi until the residual's span is below the target. Returns the values, that span and its last rate."""
        self.used["sweeps"] = None
        groups, residual, rate = len(chain.exogenous), math.inf, self.beta
        for done in range(1, most + 1):
            previous, v = v, chain.apply(v)
            v *= self.beta
            v += chain.rewards
            if done % _CHECK_EVERY and done < most:
                continue
            change = (v - previous).reshape(groups, -1)
            low, high = change.min(axis=1), change.max(axis=1)
            last, residual = residual, float((high - low).max()) if self.averages else norm(change)
            rate = (residual / last) ** (1 / _CHECK_EVERY) if 0 < last < math.inf else rate
            if not residual > target:
                break
        if self.averages:
            drift = self.beta * chain.exogenous
            shift = np.linalg.solve(np.eye(groups) - drift, drift @ ((low + high) / 2))
            v = (v.reshape(groups, -1) + shift[:, None]).ravel()
        return v, residual, rate

    def _direct(self, chain: Chain) -> tuple[float, str, Callable[[], Array | None]] | None:
        """The cheaper of a dense and a banded solve, if either fits: its seconds, its name and itself."""
        n = len(chain.rewards)
        if chain.rows is None:
            return None
        rows, options = chain.rows(), []
        if n <= _LARGEST_DENSE:
            options.append((2e-11 * n**3 + 1e-8 * n**2, "dense", lambda: linear_systems.dense(chain, rows, self.beta)))
        if len(chain.exogenous) == 1 and n > 300:
            below, above = linear_systems.bandwidths(rows)
            if n * (2 * below + above + 1) <= _LARGEST_BAND:
                seconds = n * (1e-7 + 2e-10 * (below + 8) * (below + above + 8))
                options.append((seconds, "banded", lambda: linear_systems.banded(chain, rows, self.beta, below, above)))
        return min(options, key=lambda option: option[0], default=None)

    def _iterative(self, chain: Chain, v: Array, target: float) -> Array:
        """BiCGSTAB; where it stalls, as on long deterministic paths, a sparse factorisation if the rows are short."""
        LinearOperator = library("scipy.sparse.linalg").LinearOperator
        bicgstab = library("scipy.sparse.linalg").bicgstab

        def residual(x: Array) -> Array:
            return chain.rewards + self.beta * chain.apply(x) - x

        n, start = len(v), residual(v)
        if not self.krylov_fails and norm(start) > target:
            self.used["BiCGSTAB"] = None
            system = LinearOperator((n, n), lambda x: x - self.beta * chain.apply(x), dtype=float)
            with np.errstate(all="ignore"):
                scale = norm(start)
                better = v + scale * bicgstab(system, start / scale, rtol=target / scale / 10, maxiter=150)[0]
                left = norm(residual(better))
            v = better if left < scale else v
            self.krylov_fails = not left < max(100 * target, 1e-3 * scale)
        if self.krylov_fails and self.averages and chain.rows and (n <= 20_000 or len(chain.rows().data) <= 5 * n):
            solved = linear_systems.sparse_lu(chain, chain.rows(), self.beta)
            if solved is not None:
                self.slow, self.used["sparse LU"] = True, None
                return solved
        return self.sweep(chain, v, target, 400 if self.krylov_fails else _PROBE)[0]
