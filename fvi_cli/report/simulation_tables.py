"""The tables of `fvi simulate`."""

from fvi_cli.report.table import Figure, Record, Table, text

_MOST_DISTRIBUTIONS = 4


def _distribution(title: str, name: str, found: Record) -> Table:
    chances = [Figure(p, 4) for p in found["probabilities"]]
    if "values" in found:
        return Table(title, [name, "probability"], list(zip(found["values"], chances)))
    return Table(title, [f"{name} from", "to", "probability"], list(zip(found["edges"], found["edges"][1:], chances)))


def simulation_tables(record: Record) -> list[Table]:
    reward = record["discounted_reward"]
    title = f"{record['model']}: {record['path_count']:,} paths of {record['periods']:,} periods, seed {record['seed']}"
    tables = [
        Table(title, notes=[f"from {text(record['start'])}; moments leave out the first {record['burn']:,} periods"]),
        Table(
            f"Discounted reward, with its {reward['confidence']:.0%} interval",
            ["simulated", "lower", "upper", "computed value"],
            [[Figure(reward[key], 7) for key in ("mean", "lower", "upper", "computed_value")]],
        ),
        Table(
            "Moments and autocorrelations",
            ["series", "mean", "sd", "min", "max", "lag 1", "lag 2", "lag 5"],
            [
                [
                    name,
                    *(Figure(m[key], 5) for key in ("mean", "sd", "min", "max")),
                    *(Figure(m["autocorrelation"][k], 3) for k in (0, 1, 4)),
                ]
                for name, m in record["moments"].items()
            ],
        ),
    ]
    tables += [
        _distribution(f"How often each {name} is chosen", name, found) for name, found in record["shares"].items()
    ]
    kind = (
        f"Stationary distribution ({record['distribution_method']})"
        if record["stationary"]
        else "Distribution over all periods"
    )
    return tables + [_distribution(kind, *item) for item in list(record["distribution"].items())[:_MOST_DISTRIBUTIONS]]


def paths_table(record: Record) -> Table:
    rows = [[i, t, *row] for i, path in enumerate(record["paths"]) for t, row in enumerate(zip(*path.values()))]
    return Table("Paths", ["path", "period", *record["paths"][0]], rows)
