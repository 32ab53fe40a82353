"""The programs that fvi is measured against: what a careful user writes by hand, and the libraries in use today.

Each function prepares its inputs and returns `solve`, which is what is timed. That returns the numbers to compare.
"""

import numpy as np
from numba import njit


def growth(inputs):
    """Value iteration with np.interp and quantecon's Brent search, stopped at a change of 1e-4."""
    from quantecon.optimize import brent_max

    alpha, beta, grid, draws = 0.4, 0.96, np.linspace(0.2, 2, 1000), np.load(inputs)["draws"]
    least = (0.2 / 0.8) ** (1 / alpha)

    @njit
    def objective(k, y, v):
        return np.log(y - k) + beta * np.interp(k**alpha * draws, grid, v).mean()

    @njit
    def step(v):
        new = np.empty_like(v)
        for i, y in enumerate(grid):
            new[i] = brent_max(objective, least, y - 1e-10, args=(y, v))[1]
        return new

    def solve():
        v, change = np.zeros(len(grid)), 1.0
        while change > 1e-4:
            v, before = step(v), v
            change = np.abs(v - before).max()
        return np.interp([0.3, 1.0, 1.8], grid, v)

    return solve


@njit(cache=True)
def _grid_iteration(capital, output, chain, beta):
    v, change = np.zeros(output.shape), 1.0
    new = np.empty_like(v)
    while change > 1e-7:
        later = chain @ v
        for z in range(len(chain)):
            start = 0  # The policy rises with capital, and the objective has one peak.
            for i in range(len(capital)):
                best = -np.inf
                for j in range(start, len(capital)):
                    value = (1 - beta) * np.log(output[z, i] - capital[j]) + beta * later[z, j]
                    if value <= best:
                        break
                    best, start = value, j
                new[z, i] = best
        change = np.abs(new - v).max()
        v, new = new, v
    return v


def growth_grid(inputs):
    """Value iteration that uses monotonicity and concavity, stopped at a change of 1e-7."""
    data, alpha, beta = np.load(inputs), 1 / 3, 0.95
    capital = 0.5 * (alpha * beta) ** (1 / (1 - alpha)) + 1e-5 * np.arange(17820)
    output, chain = data["levels"][:, None] * capital**alpha, data["chain"]
    return lambda: _grid_iteration(capital, output, chain, beta)[2, [1000, 7000]]


def _quantecon(inputs, method):
    from quantecon.markov import DiscreteDP
    from scipy.sparse import csr_matrix

    data = np.load(inputs)
    moves = csr_matrix((data["data"], data["indices"], data["indptr"]))
    problem = DiscreteDP(data["R"], moves, float(data["beta"]), data["s_indices"], data["a_indices"])
    return lambda: problem.solve(method, epsilon=2e-6, max_iter=100_000).v[[0, -1]]


def quantecon_modified(inputs):
    return _quantecon(inputs, "modified_policy_iteration")


def quantecon_policy(inputs):
    return _quantecon(inputs, "policy_iteration")


def mdpsolver(inputs, criterion="discounted"):
    """Its modified policy iteration, in parallel. Only its own solving time counts, not the building of its model."""
    import mdpsolver

    data = np.load(inputs)
    shape = (int(data["s_indices"].max()) + 1, int(data["a_indices"].max()) + 1, -1)
    rewards = data["R"].reshape(shape[:2]).tolist()
    chances, columns = (data[name].reshape(shape).tolist() for name in ("data", "indices"))

    def solve():
        model = mdpsolver.model()
        model.mdp(discount=float(data["beta"]), rewards=rewards, tranMatProbs=chances, tranMatColumns=columns)
        model.solve(algorithm="mpi", tolerance=1e-6, parallel=True, criterion=criterion)
        solve.seconds = model.getRuntime() / 1000
        v = np.array(model.getValueVector())
        if criterion == "average":  # It returns relative values, from which one step gives the average.
            return np.full(2, np.max(rewards[0] + np.sum(chances[0] * v[columns[0]], axis=1)) - v[0])
        return v[[0, -1]]

    return solve


def mdpsolver_average(inputs):
    return mdpsolver(inputs, "average")


def sparse_value_iteration(inputs):
    """Value iteration with scipy's sparse product, stopped at a change of 1e-6, which proves nothing."""
    from scipy.sparse import csr_matrix

    data = np.load(inputs)
    actions = int(data["a_indices"].max()) + 1
    moves = csr_matrix((data["data"], data["indices"], data["indptr"]))
    each = [(data["R"][action::actions].copy(), moves[action::actions]) for action in range(actions)]

    def solve():
        v = np.zeros(moves.shape[1])
        change = 1.0
        while change > 1e-6:
            following = np.full(len(v), -np.inf)
            for rewards, matrix in each:
                np.maximum(following, rewards + matrix @ v, out=following)
            change = np.abs(following - v).max()
            v = following
        return v[[0, -1]]

    return solve


@njit(cache=True)
def _endogenous_grid(assets, income, chain, tolerance):
    cash = 1.02 * assets + income.reshape(-1, 1)
    saved, change = np.zeros_like(cash), 1.0
    while change > tolerance:
        spent = 1 / np.sqrt(0.95 * 1.02 * (chain @ (1 / (cash - saved) ** 2)))
        change = 0.0
        for z in range(len(income)):
            new = np.interp(cash[z], spent[z] + assets, assets)
            change, saved[z] = max(change, np.abs(new - saved[z]).max()), new
    return saved


def saved_by_hand(income, chain, probes, nodes, tolerance):
    assets = 20 * np.linspace(0, 1, nodes) ** 2
    return np.array([np.interp(probes, assets, row) for row in _endogenous_grid(assets, income, chain, tolerance)])


def endogenous_grid(inputs):
    """The endogenous grid method, on as few nodes and with as loose a stop as the wanted policy error allows."""
    data = dict(np.load(inputs))
    arguments = (data["income"], data["chain"], data["probes"], int(data["nodes"]), float(data["tolerance"]))
    return lambda: saved_by_hand(*arguments)[3, [100, 500]]


def hark_agent(name, nodes, tolerance=1e-6):
    """HARK's consumer, with the parameters of the built-in model of this name."""
    from HARK.ConsumptionSaving.ConsIndShockModel import IndShockConsumerType

    common = {"DiscFac": 0.96, "CRRA": 2.0, "IncUnemp": 0.3, "aXtraCount": nodes, "aXtraMax": 40, "BoroCnstArt": 0.0}
    if name == "buffer_stock":
        own = {"cycles": 0, "Rfree": [1.04], "PermGroFac": [1.03], "LivPrb": [1.0], "UnempPrb": 0.005}
    else:
        own = {
            "cycles": 1,
            "T_cycle": 10,
            "T_retire": 7,
            "Rfree": [1.03] * 10,
            "LivPrb": [0.99, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1],
            "PermGroFac": [1.01, 1.01, 1.01, 1.02, 1.02, 1.02, 0.7, 1, 1, 1],
            "PermShkStd": [0.1, 0.2, 0.1, 0.2, 0.1, 0.2, 0.1, 0, 0, 0],
            "TranShkStd": [0.3, 0.2, 0.1, 0.3, 0.2, 0.1, 0.3, 0, 0, 0],
            "UnempPrb": 0.05,
            "UnempPrbRet": 0.0,
        }
    return IndShockConsumerType(**common, **own, tolerance=tolerance)


def hark_consumption(agent, probes):
    agent.solve()
    return np.array([period.cFunc(probes) for period in agent.solution])


def hark(inputs):
    """Only its `solve` is timed. It computes no value, and no bound."""
    data = dict(np.load(inputs))
    agent = hark_agent(str(data["name"]), int(data["nodes"]))
    return lambda: hark_consumption(agent, data["probes"])[0]


def dense_weights(inputs):
    """Rust's normalised operator in plain NumPy: dense weights and successive approximation to a gap of 1e-6."""
    data = np.load(inputs)
    points, probe, beta = data["points"], np.full((1, 8), 0.5), 0.9

    def rows(states):
        found = []
        for level, cost in ((0.3, 0.0), (0.4, 0.05)):
            m = level + 0.3 * states
            logs = (4 * m - 1) @ np.log(points).T + (3 - 4 * m) @ np.log1p(-points).T
            weights = np.exp(logs - logs.max(axis=1, keepdims=True))
            found.append((states.mean(axis=1) - cost, weights / weights.sum(axis=1, keepdims=True)))
        return found

    def solve():
        actions, v, change = rows(points), np.zeros(len(points)), 1.0
        while change * beta / (1 - beta) > 1e-6:
            v, before = np.max([reward + beta * (weights @ v) for reward, weights in actions], axis=0), v
            change = np.abs(v - before).max()
        return np.max([reward + beta * (weights @ v) for reward, weights in rows(probe)], axis=0)

    return solve
