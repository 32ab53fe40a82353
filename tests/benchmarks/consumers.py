"""The consumption problems, each beside an endogenous grid peer at the same policy error.

Each side gets the fewest nodes, in steps of a quarter, that bring its largest error at the probes below the target. The
truth is the peer's own solution on far more nodes.
"""

import numpy as np

import fvi_cli

SAVINGS_ERROR = 1e-5
HARK_ERROR = 1e-4
SAVINGS_PROBES = np.linspace(0, 20, 2001)
CASH_PROBES = np.linspace(0.3, 10, 971)


def fewest_nodes(error_with, wanted, nodes=32):
    while error_with(nodes) > wanted:
        nodes = nodes * 5 // 4
    return nodes


def quick_run(config):
    return fvi_cli.solve(config, {"bounds.effort": 0})


def savings(save):
    import peers

    income = {"process": "ar1", "rho": 0.9, "sd": 0.1, "mean": 1, "nodes": 7}
    problem = fvi_cli.load("savings", {"model.states.z": income})
    chain = problem.model.chains[0]
    truth = peers.saved_by_hand(chain.values, chain.matrix, SAVINGS_PROBES, nodes=200_000, tolerance=1e-11)

    def config(nodes):
        return {
            "model": problem.config["model"],
            "approximator": {"nodes": nodes, "spacing": 2},
            "solver": {"tolerance": 1e-5},
            "report": {"at": [{"a": float(SAVINGS_PROBES[i]), "z": 1} for i in (100, 500)]},
        }

    def ours(nodes):
        return np.abs(quick_run(config(nodes)).policy(a=SAVINGS_PROBES, z=chain.values[:, None])["saved"] - truth).max()

    def theirs(nodes):
        policy = peers.saved_by_hand(chain.values, chain.matrix, SAVINGS_PROBES, nodes, SAVINGS_ERROR / 50)
        return np.abs(policy - truth).max()

    arrays = {"income": chain.values, "chain": chain.matrix, "probes": SAVINGS_PROBES, "tolerance": SAVINGS_ERROR / 50}
    inputs = save(**arrays, nodes=fewest_nodes(theirs, SAVINGS_ERROR, 1000))
    return config(fewest_nodes(ours, SAVINGS_ERROR, 1000)), inputs


def _with_harks_shocks(model, agent):
    """Its equally likely points. In a period with no risk, all of a shock's points are the same."""
    permanent = [np.resize(law.atoms[0], 7).tolist() for law in agent.PermShkDstn]
    transitory = [np.resize(law.atoms[0], 8).tolist() for law in agent.TranShkDstn]
    chances = max((law.pmv for law in agent.TranShkDstn), key=len).tolist()
    if agent.cycles:  # The last period has no future.
        parameters = {"permanent": [*permanent, permanent[-1]], "transitory": [*transitory, transitory[-1]]}
        row = "[period]"
    else:
        parameters = {"permanent": permanent[0], "transitory": transitory[0]}
        row = ""
    shocks = {
        "psi": {"distribution": "discrete", "values": f"permanent{row}"},
        "income": {"distribution": "discrete", "values": f"transitory{row}", "probabilities": chances},
    }
    # HARK's range has no top, so ours is well above the probes.
    states = {"m": {"min": "benefit", "max": 40}}
    return model | {
        "parameters": model["parameters"] | parameters,
        "shocks": shocks,
        "definitions": {},
        "states": states,
    }


def beside_hark(name, save):
    import peers

    agent = peers.hark_agent(name, 5000 if name == "buffer_stock" else 100_000, tolerance=1e-10)
    truth = peers.hark_consumption(agent, CASH_PROBES)
    model = _with_harks_shocks(fvi_cli.load(name).config["model"], agent)

    def config(nodes):
        approximator = {"nodes": nodes, "spacing": "log"}
        report = {"at": [{"m": float(CASH_PROBES[i])} for i in (170, 470)]}
        return {"model": model, "approximator": approximator, "solver": {"tolerance": 1e-6}, "report": report}

    def ours(nodes):
        run = quick_run(config(nodes))
        return np.abs([run.policy(period, m=CASH_PROBES)["c"] for period in range(len(truth))] - truth).max()

    def theirs(nodes):
        return np.abs(peers.hark_consumption(peers.hark_agent(name, nodes), CASH_PROBES) - truth).max()

    inputs = save(name=name, nodes=fewest_nodes(theirs, HARK_ERROR), probes=CASH_PROBES[[170, 470]])
    return config(fewest_nodes(ours, HARK_ERROR)), inputs
