"""From a model and a plan to a `Solution`. To add a driver, write its module and list it here."""

from dataclasses import replace

from fvi_cli import clock
from fvi_cli.errors import InputError
from fvi_cli.model.model import Model
from fvi_cli.solvers.dead_ends import avoiding_dead_ends
from fvi_cli.solvers.drivers.backward import BackwardInduction
from fvi_cli.solvers.drivers.base import Driver
from fvi_cli.solvers.drivers.endogenous_grid import EndogenousGrid
from fvi_cli.solvers.drivers.multigrid import Discounted
from fvi_cli.solvers.drivers.transient import Transient
from fvi_cli.solvers.drivers.undiscounted import AverageReward, TotalReward
from fvi_cli.solvers.plan import Plan
from fvi_cli.solvers.solution import Solution

DRIVERS: tuple[Driver, ...] = (
    Transient(),
    EndogenousGrid(),
    AverageReward(),
    TotalReward(),
    Discounted(),
    BackwardInduction(),
)


def choose_driver(model: Model, plan: Plan) -> Driver:
    """The first that applies. If none does, the first one that is for this kind of problem says why."""
    faults = []
    for driver in DRIVERS:
        if driver.is_for(model, plan):
            fault = driver.obstacle(model, plan)
            if fault is None:
                return driver
            faults.append(fault)
    raise InputError(faults=faults[:1])


def solve(model: Model, plan: Plan, previous: Solution | None = None) -> Solution:
    """`previous` is a solution of the same model on other nodes, to start from."""
    started = clock.now()
    solution = avoiding_dead_ends(model, plan, lambda own: choose_driver(own, plan).solve(own, plan, previous))
    return replace(solution, seconds=clock.now() - started)
