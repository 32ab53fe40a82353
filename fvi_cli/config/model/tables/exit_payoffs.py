"""What a table's final states pay.

A final state's value is its exit payoff: its `terminal` value, or its reward if the rewards are by state. That is the
reward of its one row, after which the episode is done. So a move into the state earns the payoff as it earns any next
state's value, times the discount, and no solver or proof needs a case for it.
"""

from dataclasses import replace

import numpy as np

from fvi_cli.arrays import Array
from fvi_cli.config.model.schema import ModelSchema
from fvi_cli.config.model.scope import Scope
from fvi_cli.config.model.tables.entries import Entries, indices_of, shown
from fvi_cli.errors import InputError
from fvi_cli.formulas.ties import Ties
from fvi_cli.formulas.tree import Node
from fvi_cli.model.model import Model
from fvi_cli.model.table import PairErrors, Table
from fvi_cli.model.variables import PERIOD

_TERMINAL = "model.terminal"
_FINAL_STATES = "model.table.final_states"


def with_exit_payoffs(model: Model, entries: Entries, schema: ModelSchema, scope: Scope) -> Model:
    """The model must have its terminal values, and the table that the entries made."""
    assert model.table is not None and schema.table is not None
    exits = _Exits(model, model.table, entries, scope.warnings)
    exits.check_unread_rewards(has_terminal=schema.terminal is not None)
    if schema.terminal is None and not entries.final_rewards.any():
        return model
    is_listed = np.zeros(model.table.states, bool)
    is_listed[indices_of(entries.state, schema.table.final_states or [], _FINAL_STATES)] = True
    exits.check_unlisted(is_listed)
    payoffs = exits.payoffs(is_listed)
    if not payoffs.any():
        return model
    uses_period = isinstance(schema.terminal, str) and PERIOD in scope.scalar(schema.terminal).names
    if uses_period and exits.terminal[is_listed].any():
        cause = "a final state's payoff cannot depend on the period, which here means the horizon"
        raise InputError(cause, "write the horizon as a number, or make it 0 at the final states", _TERMINAL)
    return replace(model, table=exits.table_with(payoffs))


class _Exits:
    """All values here are to be maximised, and arrays are by state."""

    def __init__(self, model: Model, table: Table, entries: Entries, warnings: list[str]) -> None:
        self.model = model
        self.table = table
        self.entries = entries
        self.warnings = warnings
        self.states = entries.state.values[:, None]
        if isinstance(model.terminal, Node):
            formula = Ties(model.grids, model.shocks).forgiving(model.terminal)  # as the solvers will evaluate it
            self.terminal = model.at(formula, self.states)
            self.is_by_state = "state" in model.terminal.names
        else:
            self.terminal = model.terminal
            self.is_by_state = True

    def _first(self, marked: Array) -> str:
        return f"state {shown(self.entries.state, int(marked.argmax()))}"

    def _figure(self, values: Array, marked: Array) -> str:
        """The first marked state's, with the sign that the user wrote."""
        return f"{self.model.sign * values[marked.argmax()]:g}"

    def check_unread_rewards(self, has_terminal: bool) -> None:
        """Rewards on a final state's own rows might be meant once, for ever or not at all."""
        unread = self.entries.unread_rewards
        for state, stays in unread:
            if stays and not has_terminal:
                cause = f"state {shown(self.entries.state, state)} is final, so the rewards of its rows cannot count"
                fix = "give what it pays on arrival under 'terminal', or write 'terminal: 0' if it pays nothing"
                raise InputError(cause, fix, _FINAL_STATES)
        if unread:
            name = shown(self.entries.state, unread[0].state)
            self.warnings.append(f"state {name} is a final state, so its rewards are ignored; it pays its 'terminal'")

    def check_unlisted(self, is_listed: Array) -> None:
        """A terminal value may single out a state that ends the episode, but that is not in `final_states`."""
        if not self.is_by_state:
            return
        table = self.table
        is_singled_out = (self.terminal != 0) & ~is_listed
        fix = "list it in final_states to have that paid on arrival"
        if table.final is not None and (is_singled_out & table.final).any():
            unpaid = is_singled_out & table.final
            cause = f"it is {self._figure(self.terminal, unpaid)} at {self._first(unpaid)}, where only done moves lead"
            raise InputError(f"{cause}, and nothing is earned after those", f"{fix}, or make it 0 there", _TERMINAL)
        unpaid = is_singled_out & self._ends_episodes()
        if unpaid.any():
            figure = self._figure(self.terminal, unpaid)
            self.warnings.append(f"the terminal value {figure} of {self._first(unpaid)} is never paid; {fix}")

    def _ends_episodes(self) -> Array:
        """Whether only done moves lead to the state; or, with no horizon to reach, whether it absorbs for nothing."""
        table = self.table
        sources = table.per_entry(table.owners)
        moves_on = (table.indices != sources) & (table.data > 0)
        ends = np.zeros(table.states, bool)
        if table.done is not None:
            ends[table.indices[moves_on & table.done]] = True
            ends[table.indices[moves_on & ~table.done]] = False
        if self.model.horizon:
            return ends
        absorbs = np.ones(table.states, bool)
        absorbs[sources[moves_on]] = False
        absorbs[table.owners[table.rewards != 0]] = False
        return ends | absorbs

    def payoffs(self, is_listed: Array) -> Array:
        terminal = np.where(is_listed, self.terminal, 0.0)
        rewards = self.entries.final_rewards if len(self.entries.final_rewards) else np.zeros(len(terminal))
        for values, key in ((terminal, _TERMINAL), (rewards, _FINAL_STATES)):
            undefined = ~np.isfinite(values)
            if undefined.any():
                cause = f"the final {self._first(undefined)} would pay {self._figure(values, undefined)}"
                raise InputError(cause, "give it a finite payoff; to rule it out, use a large penalty", key)
        differ = (terminal != 0) & (rewards != 0) & (terminal != rewards)
        if differ.any():
            cause = f"the final {self._first(differ)} has the terminal value {self._figure(terminal, differ)}"
            raise InputError(f"{cause} and the reward {self._figure(rewards, differ)}", "make one of them 0", _TERMINAL)

        # A figure that was written for every state may not have been meant for the final ones.
        pays = terminal != 0
        if pays.any() and not self.is_by_state:
            self.warnings.append(
                f"the final {self._first(pays)} pays the terminal value {self._figure(terminal, pays)} on arrival; "
                "if it should not, give 'terminal' by state, with 0 there"
            )
        pays = rewards != 0
        if pays.any():
            self.warnings.append(
                f"the final {self._first(pays)} pays its reward {self._figure(rewards, pays)} once, on arrival; "
                "if it should not, make that reward 0"
            )
        return np.where(terminal != 0, terminal, rewards)

    def table_with(self, payoffs: Array) -> Table:
        table = self.table
        assert table.done is not None and table.final is not None
        pays = payoffs != 0
        rows = table.first[:-1][pays]
        rewards = table.rewards.copy()
        rewards[rows] = payoffs[pays]
        # A move into a state that pays must go on to collect the payoff, even if the file marks it as done.
        collects = pays[table.indices] & ~table.per_entry(table.final[table.owners])
        return replace(table, rewards=rewards, done=table.done & ~collects, errors=self._errors(pays, rows))

    def _errors(self, pays: Array, rows: Array) -> PairErrors | None:
        """The table's, with the rounding of a terminal formula at the rows that pay it."""
        terminal = self.model.terminal
        errors = self.table.errors
        if not isinstance(terminal, Node):
            return errors
        if errors is None:
            errors = PairErrors.of_rewards(np.zeros(len(self.table.rewards)))
        reward_errors = errors.reward.copy()
        reward_errors[rows] = self.model.rounding(terminal, self.model.values(self.states[pays]))
        return errors._replace(reward=reward_errors)
