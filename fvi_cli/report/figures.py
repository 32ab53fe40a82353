"""Figures of a run or a sweep. This is the only module that imports matplotlib."""

import io
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from fvi_cli.arrays import Array, product, spread
from fvi_cli.errors import InputError, suggest
from fvi_cli.experiments.run import Run
from fvi_cli.experiments.statistics import MEASURES, grouped, leaves, numeric_keys
from fvi_cli.model.variables import Continuous, Finite
from fvi_cli.report.table import text

Panel = Callable[[Any], None]
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")  # Okabe and Ito's
_STYLE: Any = {
    "font.family": "serif",
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.fontsize": 7,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.5,
    "pdf.fonttype": 42,
    "svg.hashsalt": "fvi",
}
_MOST_LINES = len(_COLOURS)


def _plain(label: Any) -> str:
    """A user's words, never read as mathematics nor hidden from a legend."""
    return (" " if text(label).startswith("_") else "") + text(label).replace("$", r"\$")


def render(panels: Sequence[Panel], format: str) -> bytes:
    columns = len(panels) if len(panels) <= 3 else 2 if len(panels) == 4 else 3
    rows = math.ceil(len(panels) / columns)
    with matplotlib.rc_context(_STYLE):
        figure = Figure(
            figsize=(3.4 * columns + 1.4 * (len(panels) == 1), 2.8 * rows + 0.5 * (len(panels) == 1)),
            layout="constrained",
        )
        for number, panel in enumerate(panels, 1):
            panel(figure.add_subplot(rows, columns, number))
        undated = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(format)
        figure.savefig(buffer := io.BytesIO(), format=format, dpi=200, metadata=undated)
    return buffer.getvalue()


def _axis(state: Finite | Continuous, count: int) -> Array:
    return (
        np.linspace(*state.range, count)
        if isinstance(state, Continuous)
        else np.sort(state.values)[spread(len(state), count)]
    )


def _ticks(axis: Any, variable: Any) -> None:
    if isinstance(variable, Finite) and len(variable) <= 12:
        axis.set_ticks(variable.values, [_plain(variable.show(x)) for x in variable.values])


class _Slice:
    """The states that a figure ranges over: one or two long ones, a few values of a short one, the rest held fixed."""

    def __init__(self, done: Run) -> None:
        self.done, self.model = done, done.solution.model
        ranked: list[Finite | Continuous] = [*self.model.continuous]
        ranked += sorted(self.model.discrete, key=lambda s: (s.matrix is not None, -len(s)))
        self.shown = ranked[:2]
        self.mapped = len(ranked) > 1 and (isinstance(ranked[1], Continuous) or len(ranked[1]) > _MOST_LINES)
        self.axes = [_axis(state, 120 if self.mapped else 500) for state in self.shown]
        fixed = done.problem.states[len(done.problem.states) // 2]
        self.states = np.tile(fixed, (math.prod(map(len, self.axes)), 1))
        self.states[:, [self.model.states.index(state) for state in self.shown]] = product(self.axes)
        held = [f"{s.name} = {text(s.show(x))}" for s, x in zip(self.model.states, fixed) if s not in self.shown]
        self.held = f" at {', '.join(held[:2])}{', ...' * (len(held) > 2)}" if held else ""

    def panel(self, name: str, values: Array, variable: Any = None, error: Mapping[str, Any] | None = None) -> Panel:
        grid, (first, *second) = np.ma.masked_invalid(values.reshape(len(self.axes[0]), -1)), self.shown

        def heat_map(axes: Any) -> None:
            few = isinstance(variable, Finite) and len(variable) <= 12
            colours = matplotlib.colormaps["viridis"].resampled(len(variable) if few else 256)
            mesh = axes.pcolormesh(*self.axes, grid.T, cmap=colours, shading="nearest", rasterized=True)
            _ticks(axes.figure.colorbar(mesh, ax=axes).ax.yaxis, variable)
            _ticks(axes.yaxis, second[0])
            axes.set(xlabel=_plain(first.name), ylabel=_plain(second[0].name), title=_plain(name + self.held))

        def lines(axes: Any) -> None:
            dotted = isinstance(first, Finite) and len(first) <= 30
            style = (
                {"marker": "o", "linestyle": ":"}
                if dotted
                else {"drawstyle": "steps-mid" if isinstance(variable, Finite) else "default"}
            )
            for j, (line, colour) in enumerate(zip(grid.T, _COLOURS)):
                legend = _plain(f"{second[0].name} = {text(second[0].show(self.axes[1][j]))}") if second else None
                axes.plot(self.axes[0], line, color=colour, label=legend, **style)
                if error:
                    axes.fill_between(
                        self.axes[0], line - error["value"], line + error["value"], color=colour, alpha=0.2, linewidth=0
                    )
            band = f", band ±{error['value']:.2g} ({error['kind']})" if error else ""
            axes.set(
                xlabel=_plain(first.name),
                ylabel=_plain(name),
                title=_plain(("Policy" if variable else "Value") + self.held + band),
            )
            _ticks(axes.xaxis, first)
            _ticks(axes.yaxis, variable)
            if second:
                axes.legend()

        return heat_map if self.mapped else lines


def run_panels(done: Run, which: str) -> list[Panel]:
    view, solution = _Slice(done), done.solution
    value = view.panel(
        "value", view.model.sign * solution.value_at(view.states), error=done.summary["best"].get("value_error")
    )
    policy = [
        view.panel(action.name, column, action)
        for action, column in zip(view.model.actions, done.actions(view.states).T)
    ]

    def convergence(axes: Any) -> None:
        rounds, steps = done.summary.get("rounds", []), np.array(solution.steps)
        if len(rounds) > 1:
            for key, colour in zip(("value_error", "value_loss"), _COLOURS):
                axes.loglog(
                    [r["nodes"] for r in rounds],
                    [r[key] for r in rounds],
                    "o-",
                    color=colour,
                    label=key.replace("_", " "),
                )
            axes.set(xlabel="nodes", ylabel="bound", title="Refinement")
            axes.legend()
            return
        axes.plot(
            np.arange(1, len(steps) + 1),
            np.where(steps > 0, steps, np.nan),
            "o-" if len(steps) < 40 else "-",
            color=_COLOURS[0],
        )
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.set(
            xlabel="iteration",
            ylabel="largest change",
            title="Convergence",
            yscale="log" if (steps > 0).any() else "linear",
        )

    panels: dict[str, list[Panel]] = {"value": [value], "policy": policy, "convergence": [convergence]}
    return panels.get(which, [value, *policy, convergence])


def sweep_panels(record: Mapping[str, Any], quantities: Sequence[str], along: str | None) -> list[Panel]:
    """For each quantity, its actual size (solid) and its bound (dashed) against one setting, averaged over seeds."""
    keys = numeric_keys(record["runs"])
    if not keys or (along and along not in keys):
        raise InputError(
            f"the sweep does not vary {along or 'any number'}",
            suggest(along or "", keys) if keys else "sweep over nodes",
        )
    key = along or keys[0]
    groups = grouped(record["runs"], key)

    def panel(quantity: str) -> Panel:
        kinds = {"o-": quantity} if quantity in MEASURES else {"o-": f"{quantity}_actual", "--": f"{quantity}_bound"}
        if not any(MEASURES[name](run) for name in kinds.values() for _, runs in groups for run in runs):
            raise InputError(f"no run of the sweep has a {quantity}", "choose another --quantity")

        def draw(axes: Any) -> None:
            for number, (settings, runs) in enumerate(groups):
                legend = _plain(
                    ", ".join(
                        text(x) if isinstance(x, str) else f"{k.rpartition('.')[2]} {text(x)}"
                        for k, x in settings.items()
                    )
                )
                for style, name in kinds.items():
                    pairs = [
                        (x, y)
                        for run in runs
                        if (x := leaves(run["settings"]).get(key)) is not None and (y := MEASURES[name](run))
                    ]
                    if xs := sorted({x for x, _ in pairs}):
                        means = [np.mean([y for x, y in pairs if x == at]) for at in xs]
                        axes.plot(xs, means, style, color=_COLOURS[number % len(_COLOURS)], label=legend or None)
                        legend = ""
            title = "solid: actual; dashed: bound" * (len(kinds) > 1)
            axes.set(
                xlabel=_plain(key),
                ylabel=quantity.replace("_", " "),
                yscale="log",
                title=title,
                xscale="log" if ".nodes" in key else "linear",
            )
            seen = sorted({own[key] for _, runs in groups for run in runs if key in (own := leaves(run["settings"]))})
            if len(seen) <= 7 and ".nodes" in key:
                axes.set_xticks(seen, [text(x) for x in seen])
                axes.set_xticks([], minor=True)
            if len(groups) > 1 and quantity == quantities[-1]:
                axes.figure.legend(
                    *axes.get_legend_handles_labels(),
                    loc="outside lower center",
                    ncols=min(len(groups), 3 * len(quantities)),
                )

        return draw

    return [panel(quantity) for quantity in quantities]
