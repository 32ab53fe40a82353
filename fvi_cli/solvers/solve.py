"""From a model and a plan to a `Solution`."""

from dataclasses import replace

from fvi_cli import clock
from fvi_cli.model.model import Model
from fvi_cli.solvers.drivers.backward import backward
from fvi_cli.solvers.drivers.multigrid import levels_for, multigrid
from fvi_cli.solvers.operators.build import build_operator
from fvi_cli.solvers.plan import Plan
from fvi_cli.solvers.solution import Solution


def solve(model: Model, plan: Plan, previous: Solution | None = None) -> Solution:
    """`previous` is a solution of the same model on other nodes, to start from."""
    started = clock.now()
    operator = build_operator(model, plan)
    if plan.horizon:
        solution = backward(operator, plan)
    else:
        solution = multigrid([(operator, plan)] if previous else levels_for(model, operator, plan), previous)
    return replace(solution, seconds=clock.now() - started)
