"""Random problems with limits and a budget, and independent answers to them."""

import itertools

import numpy as np
from oracles import product_model
from random_problems import random_document
from scipy.optimize import linprog


def measures(document):
    """The keys of `product_model`, its flow equations, and rows for the cost, the risk, each limit and each budget."""
    keys, leaving, arriving, start, cost, hazard = product_model(document)
    rows = [cost, hazard]
    for limit in document.get("limits", ()):
        into = [row for row in document["transitions"] if row[2] in limit["states"]]
        rows.append([sum(row[3] for row in into if row[:2] == [x, a]) for x, _, a in keys])
    for budget in document.get("budgets", ()):
        amounts = {tuple(row[:2]): row[2] for row in budget["costs"]}
        rows.append([amounts.get((x, a), 0) for x, _, a in keys])
    return keys, leaving, arriving, start, np.array(rows)


def bounds(document):
    further = [
        *(one["p"] for one in document.get("limits", ())),
        *(one["limit"] for one in document.get("budgets", ())),
    ]
    return np.array([document["p"], *further])


def lp_optimum(document, limits=None):
    _, leaving, arriving, start, rows = measures(document)
    scale, limits = np.abs(rows[0]).max(), bounds(document) if limits is None else limits
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    found = linprog(rows[0] / scale, A_ub=rows[1:], b_ub=limits, A_eq=leaving - arriving, b_eq=start, options=tight)
    return found.fun * scale if found.success else None


def pure_values(document):
    """The measures of every pure policy that ends."""
    _, leaving, arriving, start, rows = measures(document)
    for chosen in map(list, itertools.product(*map(np.flatnonzero, leaving))):
        moves = arriving[:, chosen]
        reached = np.linalg.matrix_power(np.eye(len(start)) + moves, len(start)) @ start > 0
        own = moves[np.ix_(reached, reached)]
        if np.abs(np.linalg.eigvals(own)).max() < 1 - 1e-9:
            yield rows[:, chosen][:, reached] @ np.linalg.solve(np.eye(len(own)) - own, start[reached])


def pure_optimum(document):
    return min((row[0] for row in pure_values(document) if (row[1:] <= bounds(document) + 1e-13).all()), default=None)


def backward_induction(document, price):
    """The least cost + price · risk within the horizon."""
    _, leaving, arriving, start, rows = measures(document)
    to_go = np.zeros(len(start))
    for _ in range(document["horizon"]):
        outlook = rows[0] + price * rows[1] + to_go @ arriving
        to_go = np.where(leaving > 0, outlook, np.inf).min(axis=1)
    return start @ to_go


def limited_document(seed, most_states=6, recoverable=None):
    """With two limits and a budget, each set a little above what one random policy has."""
    rng, document = np.random.default_rng([seed, 7]), random_document(seed, most_states, recoverable)
    moves = []
    for x, a, y, share in document["transitions"]:
        part = rng.uniform(0, 0.5) * (y == "goal")
        moves += [[x, a, y, share * (1 - part)], *[[x, a, "scrap", share * part]] * (y == "goal")]
    document |= {"transitions": moves, "states": [*document["states"], "scrap"], "goal": ["goal", "scrap"]}
    document["limits"] = [{"name": "deep", "states": ["pit"], "p": 1}, {"name": "waste", "states": ["scrap"], "p": 1}]
    document["budgets"] = [{"name": "fuel", "costs": [[x, a, rng.uniform(0, 3)] for x, a, _ in document["costs"]]}]
    _, leaving, arriving, start, rows = measures(document)
    weights = leaving * rng.random(leaving.shape[1]) ** 3
    playing = (weights / weights.sum(axis=1, keepdims=True)).T
    values = rows[1:] @ playing @ np.linalg.solve(np.eye(len(start)) - arriving @ playing, start)
    values = (values * rng.uniform(1.01, 1.15, 4) + 1e-4).tolist()
    document["p"], document["limits"][0]["p"], document["limits"][1]["p"] = (min(one, 1.0) for one in values[:3])
    document["budgets"][0]["limit"] = values[3]
    return document


def storm_optimum(document):
    """By Storm's multi-objective query, for a problem whose unsafe states end the episode."""
    import stormpy

    states, amounts = document["states"], [document["costs"], document["budgets"][0]["costs"]]
    pairs = [tuple(row[:2]) for row in document["costs"]]
    start = document["start"] if isinstance(document["start"], dict) else {document["start"]: 1.0}
    scale, shift = max(abs(row[2]) for row in amounts[0]), len(states)
    lines = ["mdp", "module m", f"s : [0..{shift}] init {shift};"]
    lines.append(f"[] s={shift} -> " + " + ".join(f"{q!r} : (s'={states.index(x)})" for x, q in start.items()) + ";")
    for pair in pairs:
        moves = [f"{float(q)!r} : (s'={states.index(y)})" for x, a, y, q in document["transitions"] if (x, a) == pair]
        lines.append(f"[{'_'.join(pair)}] s={states.index(pair[0])} -> {' + '.join(moves)};")
    ends = " | ".join(f"s={states.index(x)}" for x in document["goal"] + document["unsafe"])
    lines += [f"[] {ends} -> true;", "endmodule"]
    for name, rows, unit in (("cost", amounts[0], scale), ("fuel", amounts[1], 1)):
        lines += [
            f'rewards "{name}"',
            *(f"[{x}_{a}] true : {float(amount / unit)!r};" for x, a, amount in rows),
            "endrewards",
        ]
    with open("model.prism", "w") as file:  # noqa: PTH123
        file.write("\n".join(lines))
    chances = [(document["unsafe"], document["p"]), *((one["states"], one["p"]) for one in document["limits"])]
    parts = [f"P<={p!r} [F {' | '.join(f's={states.index(x)}' for x in names)}]" for names, p in chances]
    query = f'multi(R{{"cost"}}min=? [C], R{{"fuel"}}<={document["budgets"][0]["limit"]!r} [C], {", ".join(parts)})'
    program = stormpy.parse_prism_program("model.prism")
    properties = stormpy.parse_properties(query, program)
    model, environment = stormpy.build_model(program, properties), stormpy.Environment()
    environment.modelchecker().multi().precision = stormpy.Rational("1/1000000000")
    environment.solver().force_soundness = True
    return scale * stormpy.model_checking(model, properties[0], environment=environment).get_value(
        model.initial_states[0]
    )
