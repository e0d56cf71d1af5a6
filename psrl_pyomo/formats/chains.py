"""A problem under a policy, written as a Markov chain in Storm's DRN format."""

import json
from pathlib import Path

import numpy as np

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.storage import refuse_existing, write_csv, write_text
from psrl_pyomo.fileio.text import PathLike
from psrl_pyomo.fileio.versions import FORMAT
from psrl_pyomo.mdp import Playable, Policy, TableProblem, Tables
from psrl_pyomo.mdp.evaluation import Evaluator
from psrl_pyomo.mdp.horizon import Unrolled
from psrl_pyomo.mdp.phases import END, phases_of
from psrl_pyomo.numerics.arrays import sum_by


def write_drn(problem: TableProblem, policy: Playable, path: PathLike, overwrite: bool) -> list[Path]:
    """A DTMC whose `P=? [F "unsafe"]` is the policy's risk, and whose `R=? [F "end"]` is its cost."""
    if not isinstance(policy, Tables):
        raise InputError("a portfolio remembers its draw, so it is no chain over the states. Export each of its arms.")
    if problem.task.horizon is not None:
        unrolled = Unrolled(problem.task)
        problem, policy = unrolled.problem(problem), unrolled.table(policy)
    assert isinstance(policy, Policy)
    path, space, kernel = Path(path), problem.task.space, problem.known_dynamics
    names = path.with_name(path.name + ".names.csv")
    refuse_existing(path, names, overwrite=overwrite)
    phases = phases_of(space)
    weights, (entry, choice, node) = phases.weights(policy), phases.lift(kernel.pair, kernel.target)
    # Number 0 draws the start. The nodes follow, and then the states that end an episode.
    final = np.flatnonzero(~space.acting)
    arrival = 1 + np.where(node == END, phases.n_nodes + final.searchsorted(kernel.target[entry]), node)
    size, start = 1 + phases.n_nodes + len(final), phases.start(problem.task.start)
    rows: list[dict[int, float]] = [{} for _ in range(size)]
    rows[0] = {1 + at: share for at, share in enumerate(start.tolist()) if share}
    flows = (1 + phases.choice_node[choice], arrival, weights[choice] * kernel.probability[entry])
    for source, target, share in zip(*(part.tolist() for part in flows), strict=True):
        if share:
            rows[source][target] = rows[source].get(target, 0.0) + share
    costs = sum_by(1 + phases.choice_node, weights * Evaluator(problem).costs, size).tolist()
    lines = [f"// {json.dumps(problem.task.name)} under a policy. psrl-pyomo format {FORMAT}.", "@type: DTMC"]
    lines += ["@parameters", "", "@reward_models", "cost", "@nr_states", str(size), "@nr_choices", str(size), "@model"]
    table = []
    for number, state in enumerate([-1, *phases.node_state.tolist(), *final.tolist()]):
        labels = ["init"]
        if number:
            holds = {"goal": space.goal[state], "unsafe": space.unsafe[state], "end": not space.acting[state]}
            labels = [name for name in holds if holds[name]]
            phase = "before" if number <= phases.n_before_nodes else "after"
            table.append([number, space.states[state], "end" if holds["end"] else phase, FORMAT])
        lines += [" ".join([f"state {number} [{costs[number]!r}]", *labels]), "\taction 0 [0]"]
        lines += [f"\t\t{target} : {share!r}" for target, share in sorted(rows[number].items()) or [(number, 1)]]
    write_text(path, "\n".join(lines) + "\n")
    write_csv(names, ["number", "state", "phase", "format"], table)
    return [path, names]
