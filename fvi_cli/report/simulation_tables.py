"""The tables of `fvi simulate`."""

import math

from fvi_cli.report.table import Figure, Record, Table, text, transposed

_MOST_DISTRIBUTIONS = 4  # Each takes many lines. The JSON has them all.
_MOST_PERIODS = 100
_MOMENTS = ("mean", "sd", "min", "max")
_LAGS = (1, 2, 5)


def _heading(record: Record) -> Table:
    title = f"{record['model']}: {record['path_count']:,} paths of {record['periods']:,} periods, seed {record['seed']}"
    note = f"from {text(record['start'])}; moments leave out the first {record['burn']:,} periods"
    return Table(title, notes=[note])


def _reward_table(record: Record) -> Table:
    reward = record["discounted_reward"]
    title = f"{record.get('criterion', 'discounted').capitalize()} reward, with its {reward['confidence']:.0%} interval"
    row = [Figure(reward[key], digits=7) for key in ("mean", "lower", "upper", "computed_value")]
    table = Table(title, ["simulated", "lower", "upper", "computed value"], [row])
    if record.get("criterion") == "average":
        table.notes.append("paths that have not settled after the burn-in make these differ; raise --periods")
    if "preferences" in record:
        table.notes.append("under recursive preferences the value is not the mean of these sums, so the two differ")
    return table


def _moments_table(moments_by_series: Record) -> Table:
    rows = []
    for name, found in moments_by_series.items():
        moments = [Figure(found[key], digits=5) for key in _MOMENTS]
        autocorrelations = [Figure(found["autocorrelation"][lag - 1], digits=3) for lag in _LAGS]
        rows.append([name, *moments, *autocorrelations])
    lag_names = [f"lag {lag}" for lag in _LAGS]
    return Table("Moments and autocorrelations", ["series", *_MOMENTS, *lag_names], rows)


def _distribution_table(title: str, name: str, distribution: Record) -> Table:
    """A row for each value, or else for each bin of a histogram."""
    probabilities = [Figure(probability, digits=4) for probability in distribution["probabilities"]]
    if "values" in distribution:
        return Table(title, [name, "probability"], transposed([distribution["values"], probabilities]))
    edges = distribution["edges"]
    return Table(title, [f"{name} from", "to", "probability"], transposed([edges[:-1], edges[1:], probabilities]))


def _by_period_table(by_period: Record) -> Table:
    columns = {"period": by_period["period"]}
    has_ends = min(by_period["going"]) < 1
    if has_ends:
        columns["(going)"] = [Figure(share, digits=4) for share in by_period["going"]]
    names = [*columns, *by_period["means"]]
    means = [[Figure(mean, digits=5) for mean in series] for series in by_period["means"].values()]
    rows = transposed([*columns.values(), *means])
    stride = math.ceil(len(rows) / _MOST_PERIODS)
    table = Table("Means by period", names, rows[::stride])
    if has_ends:
        table.notes.append("(going) is the share of paths that have not ended; means are over those")
    if stride > 1:
        table.notes.append(f"one period in {stride} is shown; the JSON has them all")
    return table


def simulation_tables(record: Record) -> list[Table]:
    tables = [_heading(record), _reward_table(record), _moments_table(record["moments"])]
    if "by_period" in record:
        tables.append(_by_period_table(record["by_period"]))
    for action, shares in record["shares"].items():
        tables.append(_distribution_table(f"How often each {action} is chosen", action, shares))

    if record["stationary"]:
        title = f"Stationary distribution ({record['distribution_method']})"
    else:
        title = "Distribution over all periods"
    distributions = record["distribution"]
    for state in list(distributions)[:_MOST_DISTRIBUTIONS]:
        found = distributions[state]
        tables.append(_distribution_table(title, state, found))
        if "mean" in found:
            tables[-1].notes.append(f"mean {text(Figure(found['mean'], 5))}, sd {text(Figure(found['sd'], 5))}")
    return tables


def paths_table(record: Record) -> Table:
    """A row for each period of each path that was kept."""
    paths = record["paths"]
    first_period = record["by_period"]["period"][0] if "by_period" in record else 0
    rows = []
    for number, path in enumerate(paths):
        for period, values in enumerate(transposed(path.values()), first_period):
            rows.append([number, period, *values])
    series_names = list(paths[0])
    return Table("Paths", ["path", "period", *series_names], rows)
