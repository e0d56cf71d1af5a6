"""Reading a model in Storm's DRN format."""

import re
from collections.abc import Iterator

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.numbers import parse_number
from psrl_pyomo.fileio.text import PathLike, open_text
from psrl_pyomo.importers.explicit import ExplicitModel, numbered_lines, unreadable

_HEADED = re.compile(r"(state|action)\s+(\S+)\s*(?:\[([^\]]*)\])?(.*)")
_LABEL = re.compile(r'"([^"]*)"|(\S+)')


def read_drn(path: PathLike) -> ExplicitModel:
    valuations: list[str] = []

    def content() -> Iterator[tuple[int, str]]:
        for number, line in numbered_lines(path):
            if not line.startswith("//"):
                yield number, line
            elif line.startswith("//["):
                valuations.append(line[3:].rstrip("]"))

    lines = content()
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
            if len(rewards) == len(model.rewards) + 1 and not model.successors:
                model.rewards = {name: {} for name in _with_unnamed(path, list(model.rewards))}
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
    if len(valuations) == model.size:
        model.variables = _variables(valuations)
    return model


def _with_unnamed(path: PathLike, names: list[str]) -> list[str]:
    """Storm writes each structure's name and a space, so one with no name shows only as a further space."""
    with open_text(path) as stream:
        written = next((next(stream, "") for line in stream if line.strip() == "@reward_models"), "")
    places = written.rstrip("\n").split(" ")
    if names and ("" not in places[:-1] or places.index("") > len(names)):
        raise InputError("one reward structure has no name, and the file no longer shows which. Export it again.")
    at = places.index("") if names else 0
    return [*names[:at], str(at + 1), *names[at:]]


def _variables(valuations: list[str]) -> dict[str, list[str]]:
    """From comments such as `x=0 & !done`."""
    found: dict[str, list[str]] = {}
    for valuation in valuations:
        for part in filter(None, map(str.strip, valuation.split("&"))):
            name, equals, value = part.lstrip("!").partition("=")
            found.setdefault(name.strip(), []).append(
                value.strip() if equals else str(not part.startswith("!")).lower()
            )
    return {name: values for name, values in found.items() if len(values) == len(valuations)}
