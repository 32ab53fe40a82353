"""Hand-written solvers for built-in models, by other methods than fvi's."""

import numpy as np
from scipy import stats


def savings_values(assets, beta=0.95, gross=1.02, top=20.0):
    """The `savings` model by the endogenous grid method, and then its policy's value. Rows are the two incomes."""
    incomes = np.array([[0.5], [1.5]])
    chain = np.array([[0.9, 0.1], [0.2, 0.8]])
    grid = top * np.linspace(0, 1, 6001) ** 2
    cash = gross * grid + incomes
    consumption = cash
    for _ in range(400):
        wanted = (beta * gross * chain @ consumption**-2.0) ** -0.5
        saved = np.array([np.interp(own, grid + c, grid) for own, c in zip(cash, wanted)])
        consumption = cash - saved
    v = np.zeros_like(cash)
    for _ in range(500):
        v = -1 / consumption + beta * np.array([np.interp(own, grid, later) for own, later in zip(saved, chain @ v)])
    return np.array([np.interp(assets, grid, row) for row in v])


def storage_values(supplies, beta=0.9, retention=0.8, power=0.2):
    """The `storage` model by value iteration, with the maximum taken over a fine grid of stocks."""
    grid = np.linspace(5, 35, 601)
    stocks = np.linspace(0, 35, 1401)
    harvests = stats.beta(5, 5, loc=5, scale=2).ppf((np.arange(100) + 0.5) / 100)
    eaten = grid[:, None] - stocks
    rewards = np.where(eaten >= 0, np.abs(eaten) ** power, -np.inf)
    v = grid**power / (1 - beta)
    for _ in range(150):
        later = np.interp(retention * stocks[:, None] + harvests, grid, v).mean(axis=1)
        v = (rewards + beta * later).max(axis=1)
    return np.interp(supplies, grid, v)


def growth_grid_solution(count=17_820, step=1e-5, alpha=1 / 3, beta=0.95):
    """The `growth_grid` model by policy iteration: capital, and values and next capital as [productivity, capital]."""
    productivity = np.array([[0.9792], [0.9896], [1.0], [1.0106], [1.0212]])
    chain = np.diag([0.9727, 0.9806, 0.9837, 0.9806, 0.9727])
    chain += np.diag([0.0273, 0.0153, 0.0082, 0.0041], 1) + np.diag([0.0041, 0.0082, 0.0153, 0.0273], -1)
    chain /= chain.sum(axis=1, keepdims=True)
    capital = 0.5 * (alpha * beta) ** (1 / (1 - alpha)) + step * np.arange(count)
    output = productivity * capital**alpha
    # Off the grid, the best policy saves the share alpha * beta of output. On it, the best is a few points from that.
    nearest = np.rint((alpha * beta * output - capital[0]) / step).astype(int)
    options = nearest + np.arange(-3, 4)[:, None, None]
    rewards = (1 - beta) * np.log(output - capital[options])
    rows = np.arange(5)[:, None]
    best = np.full((1, 5, count), 3)
    v = rewards[3] / (1 - beta)
    for _ in range(6):
        reward = np.take_along_axis(rewards, best, 0)[0]
        choice = np.take_along_axis(options, best, 0)[0]
        for _ in range(100):
            v = reward + beta * (chain @ v)[rows, choice]
        best = (rewards + beta * (chain @ v)[rows, options]).argmax(axis=0)[None]
    return capital, v, capital[choice]
