"""Storm's DRN format: reading a model, and writing the chain of a problem under a policy."""

import json
import re
from pathlib import Path

import numpy as np

from psrl_pyomo.errors import InputError
from psrl_pyomo.formats.explicit import ExplicitModel, numbered_lines, unreadable
from psrl_pyomo.formats.numbers import parse_number
from psrl_pyomo.formats.storage import FORMAT, refuse_existing, write_csv, write_text
from psrl_pyomo.formats.text import PathLike
from psrl_pyomo.mdp.phases import END, phases_of
from psrl_pyomo.mdp.policy import Policy
from psrl_pyomo.mdp.space import sum_by
from psrl_pyomo.mdp.task import Problem

_HEADED = re.compile(r"(state|action)\s+(\S+)\s*(?:\[([^\]]*)\])?(.*)")
_LABEL = re.compile(r'"([^"]*)"|(\S+)')


def read_drn(path: PathLike) -> ExplicitModel:
    lines = (line for line in numbered_lines(path) if not line[1].startswith("//"))
    header: dict[str, list[str]] = {}
    key = ""
    for _, line in lines:
        if line == "@model":
            break
        if line.startswith("@"):
            key, _, line = line[1:].partition(":")
        header.setdefault(key.strip(), []).extend(line.split())
    size = "".join(header.get("nr_states", []))
    if not re.fullmatch(r"\d{1,15}", size) or "type" not in header:
        raise InputError("it lacks `@type` or `@nr_states`. Give a DRN file written by Storm.")
    if header["type"] not in (["MDP"], ["DTMC"]) or header.get("parameters"):
        raise InputError("only an MDP or a DTMC without parameters can be imported.")
    model = ExplicitModel(int(size))
    model.rewards = {name: {} for name in header.get("reward_models", [])}
    state, number_of_choice, state_rewards, states = -1, -1, list[float](), 0
    for number, line in lines:
        try:
            if not (headed := _HEADED.fullmatch(line)):
                target, probability = line.split(":")
                if min(state, number_of_choice) < 0:
                    raise ValueError(line)
                model.add((state, number_of_choice), model.state(target), parse_number(probability))
                continue
            rewards = [parse_number(reward) for reward in headed[3].split(",")] if headed[3] else []
            if rewards and not model.rewards:  # Storm leaves a lone structure's name blank if it has none.
                model.rewards["1"] = {}
            rewards = rewards or [0.0] * len(model.rewards)
            if headed[1] == "state":
                state, number_of_choice, state_rewards = model.state(headed[2]), -1, rewards
                states += 1
                for quoted, plain in _LABEL.findall(headed[4]):
                    model.labels.setdefault(quoted or plain, []).append(state)
                continue
            number_of_choice += 1
            if headed[2] != "__NOLABEL__":
                model.action_names[state, number_of_choice] = headed[2]
            parts = zip(model.rewards.values(), state_rewards or [0.0] * len(rewards), rewards, strict=True)
            for structure, at_state, at_action in parts:
                structure[state, number_of_choice] = at_state + at_action
        except ValueError:
            raise unreadable(path, number, line, "`state N …`, `action NAME …` or `N : probability`") from None
    promised = [size, *header.get("nr_choices", [str(len(model.successors))])]
    if promised != [str(states), str(len(model.successors))]:
        raise InputError(
            f"it has {states} states and {len(model.successors)} choices, and its header promises "
            f"{' and '.join(promised)}. Export it again."
        )
    return model


def write_drn(problem: Problem, policy: Policy, path: PathLike, overwrite: bool) -> list[Path]:
    """A DTMC whose `P=? [F "unsafe"]` is the policy's risk, and whose `R=? [F "end"]` is its cost."""
    path, space, kernel = Path(path), problem.task.space, problem.known_dynamics
    names = path.with_name(path.name + ".names.csv")
    refuse_existing(path, names, overwrite=overwrite)
    phases = phases_of(space)
    weights, (entry, choice, node) = phases.weights(policy), phases.lift(kernel)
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
    costs = sum_by(1 + phases.choice_node, weights * problem.known_costs[phases.choice_pair], size).tolist()
    lines = [f"// {json.dumps(problem.task.name)} under a policy. psrl-pyomo format {FORMAT}.", "@type: DTMC"]
    lines += [
        "@parameters",
        "",
        "@reward_models",
        "cost",
        "@nr_states",
        str(size),
        "@nr_choices",
        str(size),
        "@model",
    ]
    table = []
    for number, state in enumerate([-1, *phases.node_state.tolist(), *final.tolist()]):
        labels = ["init"]
        if number:
            ends = not space.acting[state]
            labels = [
                name
                for name, holds in (
                    ("goal", space.goal[state]),
                    ("unsafe", space.unsafe[state]),
                    ("end", ends),
                )
                if holds
            ]
            phase = "end" if ends else "before" if number <= phases.n_before_nodes else "after"
            table.append([number, space.states[state], phase, FORMAT])
        lines += [" ".join([f"state {number} [{costs[number]!r}]", *labels]), "\taction 0 [0]"]
        lines += [f"\t\t{target} : {share!r}" for target, share in sorted(rows[number].items()) or [(number, 1)]]
    write_text(path, "\n".join(lines) + "\n")
    write_csv(names, ["number", "state", "phase", "format"], table)
    return [path, names]
