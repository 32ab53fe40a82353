"""The total and the average reward of small Markov chains, in exact fractions."""

import math
from fractions import Fraction
from itertools import product

from hypothesis import strategies as st


def solved(matrix, right):
    rows = [[*map(Fraction, row), Fraction(x)] for row, x in zip(matrix, right)]
    for j in range(len(rows)):
        pivot = next(i for i in range(j, len(rows)) if rows[i][j])
        rows[j], rows[pivot] = rows[pivot], rows[j]
        rows[j] = [x / rows[j][j] for x in rows[j]]
        rows = [row if i == j else [x - row[j] * y for x, y in zip(row, rows[j])] for i, row in enumerate(rows)]
    return [row[-1] for row in rows]


class Chain:
    def __init__(self, moves, rewards):
        self.moves = moves
        self.rewards = rewards
        self.states = range(len(rewards))
        self.reach = [{s} for s in self.states]
        for _ in self.states:
            self.reach = [own | {t for s in own for t in self.states if moves[s][t]} for own in self.reach]
        recurrent = [s for s in self.states if all(s in self.reach[t] for t in self.reach[s])]
        self.classes = {tuple(sorted(self.reach[s])) for s in recurrent}

    def long_run(self, members):
        """The stationary probabilities of a closed class."""
        balance = [[(s == t) - self.moves[s][t] for s in members] for t in members[1:]]
        return dict(zip(members, solved([[1] * len(members), *balance], [1] + [0] * len(balance))))

    def _extended(self, known, right):
        """The x that solves x = right + P x at the states where it is not known."""
        matrix = [[(s == t) - (s not in known) * self.moves[s][t] for t in self.states] for s in self.states]
        return solved(matrix, [known.get(s, right[s]) for s in self.states])

    def mean(self, x):
        """Of x in the long run, from each state."""
        known = {}
        for members in self.classes:
            known |= dict.fromkeys(members, sum(p * x[s] for s, p in self.long_run(members).items()))
        return self._extended(known, [0] * len(x))

    def gains(self):
        return self.mean(self.rewards)

    def bias(self):
        beyond = [reward - gain for reward, gain in zip(self.rewards, self.gains())]
        relative = self._extended({members[0]: 0 for members in self.classes}, beyond)
        return [x - mean for x, mean in zip(relative, self.mean(relative))]

    def totals(self):
        """None if one is undefined or plus infinity."""
        gains = self.gains()
        restless = {s for members in self.classes if any(self.rewards[t] for t in members) for s in members}
        if any(gains[s] >= 0 for s in restless):
            return None
        return [-math.inf if self.reach[s] & restless else x for s, x in enumerate(self.bias())]


class Process:
    def __init__(self, moves, rewards):
        self.moves = moves
        self.rewards = rewards

    def __repr__(self):
        return repr(self.model())

    def model(self):
        return {"discount": 1, "table": {"rewards": self.rewards, "probabilities": self.moves}}

    def chain(self, policy):
        pairs = list(enumerate(policy))
        return Chain([self.moves[s][a] for s, a in pairs], [self.rewards[s][a] for s, a in pairs])

    def chains(self):
        return [self.chain(policy) for policy in product(*(range(len(own)) for own in self.rewards))]


@st.composite
def sparse_processes(draw, rewards):
    """Most rows have one or two next states, so that cycles and several classes are common."""
    count = draw(st.integers(1, 5))
    actions = draw(st.integers(1, 2 if count > 3 else 3))

    def chances():
        targets = draw(st.lists(st.integers(0, count - 1), min_size=1, max_size=3))
        return [Fraction(targets.count(t), len(targets)) for t in range(count)]

    moves = [[chances() for _ in range(actions)] for _ in range(count)]
    return Process(moves, [[draw(st.sampled_from(rewards)) for _ in range(actions)] for _ in range(count)])
