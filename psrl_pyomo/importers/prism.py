"""PRISM's explicit files: `.tra`, with the `.lab`, `.srew` and `.trew` files beside it."""

import re
from pathlib import Path

from psrl_pyomo.errors import InputError, listing
from psrl_pyomo.fileio.numbers import parse_number
from psrl_pyomo.fileio.text import PathLike, read_text
from psrl_pyomo.importers.explicit import Choice, ExplicitModel, numbered_lines, unreadable

Transitions = dict[tuple[Choice, int], list[tuple[float, list[str]]]]  # Each row's probability and action.

_PACKED = re.compile(r"(?i)(\.tar)?\.(gz|gzip|xz|bz2|zst|zip|7z|lz4|lzma|z)$")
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
    model, rows = ExplicitModel(sizes[0]), Transitions()
    for number, line in lines[1:]:
        try:
            choice, target, value, rest = _entry(model, line, len(sizes) == 3)
        except (ValueError, IndexError):
            raise unreadable(path, number, line, "`state choice next_state probability [action]`") from None
        model.add(choice, target, value)
        rows.setdefault((choice, target), []).append((value, rest[:1]))
        if rest:
            model.action_names[choice] = rest[0]
    stem, siblings = re.sub(r"(?i)\.tra$", "", _unpacked_name(path)), _siblings(path)
    _read_labels(model, _only(siblings.get(stem + ".lab", [path.with_name(stem + ".lab")])))
    for name, others in siblings.items():
        # With several reward structures PRISM numbers the files. A `.tra` of that name owns them instead.
        match = re.fullmatch(re.escape(stem) + r"(\d*)\.[st]rew", name)
        if match and not (match[1] and f"{stem}{match[1]}.tra" in siblings):
            _read_rewards(model, rows, _only(others), match[1], len(sizes) == 3)
    return model


def _unpacked_name(path: Path) -> str:
    return _PACKED.sub("", path.name)


def _siblings(path: Path) -> dict[str, list[Path]]:
    """The files beside it, by their names once unpacked and with their endings in lower case."""
    found: dict[str, list[Path]] = {}
    for other in sorted(path.parent.iterdir()):
        stem, dot, ending = _unpacked_name(other).rpartition(".")
        found.setdefault(stem + dot + ending.lower(), []).append(other)
    return found


def _only(copies: list[Path]) -> Path:
    if any(read_text(other) != read_text(copies[0]) for other in copies[1:]):
        raise InputError(f"{listing(path.name for path in copies)} differ. Keep the one that belongs to the model.")
    return copies[0]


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


def _read_rewards(model: ExplicitModel, rows: Transitions, path: Path, index: str, has_choices: bool) -> None:
    lines, comments = _content(path)
    if (size := _sizes(path, lines)[0]) != model.size:
        if index:  # Another model whose name only begins like this one's.
            return
        raise InputError(f"{path}: it has {size} states, and the model {model.size}. Export both again.")
    named = _STRUCTURE.search(comments)
    rewards = model.rewards.setdefault(named[1] if named and named[1] else index or "1", {})
    by_state, by_move = {}, Transitions()
    for number, line in lines[1:]:
        try:
            if _unpacked_name(path).lower().endswith(".srew"):
                state, value = line.split()
                by_state[model.state(state)] = parse_number(value)
            else:
                choice, target, reward, rest = _entry(model, line, has_choices)
                if (choice, target) not in rows:
                    raise KeyError(line)
                by_move.setdefault((choice, target), []).append((reward, rest[:1]))
        except (ValueError, IndexError, KeyError):
            raise unreadable(path, number, line, "a state or a transition of the model, and its reward") from None
    for move, earned in by_move.items():
        rewards[move[0]] = rewards.get(move[0], 0.0) + _expected_reward(path, move, rows[move], earned)
    for choice in model.successors if by_state else ():
        rewards[choice] = rewards.get(choice, 0.0) + by_state.get(choice[0], 0.0)


def _expected_reward(
    path: Path, move: tuple[Choice, int], rows: list[tuple[float, list[str]]], earned: list[tuple[float, list[str]]]
) -> float:
    """A DTMC has a row for each action between two states, and its rewards come in the same order."""
    if all(action for _, action in earned) and len(rows) > 1:
        return sum(reward * share for reward, action in earned for share, own in rows if own == action)
    if len(earned) != len(rows):
        raise InputError(
            f"{path}: the model has {len(rows)} row(s) from state {move[0][0]} to {move[1]}, and this file "
            f"{len(earned)}, so it does not show which reward is whose. Write a row for each, with 0 where "
            "none is earned."
        )
    return sum(reward * share for (reward, _), (share, _) in zip(earned, rows, strict=True))
