"""PRISM's explicit files: `.tra`, with the `.lab`, `.srew` and `.trew` files beside it."""

import re
from pathlib import Path

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.numbers import parse_number
from psrl_pyomo.fileio.text import PathLike
from psrl_pyomo.importers.explicit import Choice, ExplicitModel, numbered_lines, unreadable

_STRUCTURE = re.compile(r'#\s*Reward structure:?\s*"(.*)"')


def _content(path: Path) -> tuple[list[tuple[int, str]], str]:
    """The lines that are not comments, and the comments."""
    lines = list(numbered_lines(path))
    if not (kept := [line for line in lines if not line[1].startswith("#")]):
        raise InputError(f"{path}: empty. Export it from PRISM again.")
    return kept, "\n".join(text for _, text in lines if text.startswith("#"))


def _sizes(path: Path, lines: list[tuple[int, str]]) -> list[int]:
    number, header = lines[0]
    if not re.fullmatch(r"\d{1,15}(\s+\d{1,15}){1,2}", header):
        raise unreadable(path, number, header, "the numbers of states, choices and rows")
    sizes = [int(size) for size in header.split()]
    if sizes[-1] != len(lines) - 1:
        raise InputError(f"{path}: its header promises {sizes[-1]} rows, and it has {len(lines) - 1}. Export it again.")
    return sizes


def read_prism(path: PathLike) -> ExplicitModel:
    path = Path(path)
    lines, comments = _content(path)
    if (kind := re.search(r"Transitions \((\w+)\)", comments)) and kind[1] not in ("MDP", "DTMC"):
        raise InputError(f"it holds a {kind[1]}. Only an MDP or a DTMC can be imported.")
    sizes = _sizes(path, lines)
    model = ExplicitModel(sizes[0])
    for number, line in lines[1:]:
        try:
            choice, target, value, rest = _entry(model, line, len(sizes) == 3)
        except (ValueError, IndexError):
            raise unreadable(path, number, line, "`state choice next_state probability [action]`") from None
        model.add(choice, target, value)
        if rest:
            model.action_names[choice] = rest[0]
    stem = re.sub(r"\.tra(\.gz)?$", "", path.name, flags=re.IGNORECASE)
    _read_labels(model, path.with_name(stem + ".lab"))
    for other in sorted(path.parent.iterdir()):
        # With several reward structures PRISM numbers the files. A `.tra` of that name owns them instead.
        match = re.fullmatch(re.escape(stem) + r"(\d*)\.[st]rew", other.name)
        if match and not (match[1] and other.with_suffix(".tra").exists()):
            _read_rewards(model, other, match[1], len(sizes) == 3)
    return model


def _entry(model: ExplicitModel, line: str, has_choices: bool) -> tuple[Choice, int, float, list[str]]:
    cells = line.split()
    if not has_choices:
        cells.insert(1, "0")
    return (model.state(cells[0]), int(cells[1])), model.state(cells[2]), parse_number(cells[3]), cells[4:]


def _read_labels(model: ExplicitModel, path: Path) -> None:
    lines, _ = _content(path)
    names = dict(re.findall(r'(\d+)="([^"]*)"', lines[0][1]))
    if not names:
        raise unreadable(path, *lines[0], 'the labels, as in `0="init" 1="deadlock"`')
    model.labels = {name: [] for name in names.values()}
    for number, line in lines[1:]:
        try:
            state, indices = line.split(":")
            for index in indices.split():
                model.labels[names[index]].append(model.state(state))
        except (ValueError, KeyError):
            raise unreadable(path, number, line, "`state: label numbers`") from None


def _read_rewards(model: ExplicitModel, path: Path, index: str, has_choices: bool) -> None:
    lines, comments = _content(path)
    if (size := _sizes(path, lines)[0]) != model.size:
        if index:  # Another model whose name only begins like this one's.
            return
        raise InputError(f"{path}: it has {size} states, and the model {model.size}. Export both again.")
    named = _STRUCTURE.search(comments)
    rewards = model.rewards.setdefault(named[1] if named and named[1] else index or "1", {})
    by_state = {}
    for number, line in lines[1:]:
        try:
            if path.suffix == ".srew":
                state, value = line.split()
                by_state[model.state(state)] = parse_number(value)
            else:
                choice, target, reward, _ = _entry(model, line, has_choices)
                rewards[choice] = rewards.get(choice, 0.0) + reward * model.successors[choice][target]
        except (ValueError, IndexError, KeyError):
            raise unreadable(path, number, line, "a state or a transition of the model, and its reward") from None
    for choice in model.successors if by_state else ():
        rewards[choice] = rewards.get(choice, 0.0) + by_state.get(choice[0], 0.0)
