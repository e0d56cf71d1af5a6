"""Read the explicit files of PRISM and Storm: a `.tra` with its other parts beside it, a `.pexp`, or a `.drn`."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from psrl_pyomo.errors import InputError, listing
from psrl_pyomo.importers.explicit import Choice, ExplicitModel
from psrl_pyomo.mdp.names import parse_number
from psrl_pyomo.storage import PACKED, PathLike, open_text, read_text

Transitions = dict[tuple[Choice, int], list[tuple[float, list[str]]]]  # Each row's probability and action.
_STRUCTURE = re.compile(r'#\s*Reward structure:?\s*"(.*)"')
_SECTION = re.compile(r"#\s*(Transitions|Labels|States|State rewards|Transition rewards)\b")
_NO_ENTRIES = re.compile(r"\d+(\s+[A-Za-z_]\w*)?")  # In the `rows` layout: a choice that earns nothing.
STORM_KINDS = {"mdp": True, "dtmc": False}  # Whether its rows have a choice.

_HEADED = re.compile(r"(state|action)\s+(\S+)\s*(?:\[([^\]]*)\])?(.*)")
_LABEL = re.compile(r'"([^"]*)"|(\S+)')


def read_tra(path: PathLike) -> ExplicitModel:
    """Read a `.tra` file, with the labels, states and rewards that lie beside it."""
    path = Path(path)
    transitions = _Part.read(path)
    model, rows, has_choices = _read_transitions(transitions)
    sized = transitions.header()[1].lower() not in STORM_KINDS  # Storm's files have no sizes at the top.
    stem, siblings = re.sub(r"(?i)\.tra$", "", _unpacked_name(path)), _siblings(path)
    _read_labels(model, _Part.read(_only(siblings.get(stem + ".lab", [path.with_name(stem + ".lab")]))))
    if stem + ".sta" in siblings:
        _read_states(model, _Part.read(_only(siblings[stem + ".sta"])))
    rewards = []
    for name, others in siblings.items():
        # With several reward structures PRISM numbers the files. A `.tra` of that name owns them instead.
        match = re.fullmatch(re.escape(stem) + r"(\d*)\.([st])rew", name)
        match = match or re.fullmatch(re.escape(stem) + r"(?:\.(\w+))?\.(state|trans)\.rew", name)
        if match and not (match[1] and {f"{stem}{match[1]}.tra", f"{stem}.{match[1]}.tra"} & set(siblings)):
            rewards.append((match[1] or "", match[2], _Part.read(_only(others))))
    # A structure's name may head only one of its two files.
    headers = {index: part.comments for index, _, part in rewards if _STRUCTURE.search(part.comments)}
    for index, kind, part in rewards:
        part.comments += headers.get(index, "")
        of_states, by_prism = kind in ("s", "state"), kind in ("s", "t")
        _read_rewards(model, rows, part, index, has_choices, of_states, sized=sized and by_prism)
    return model


def read_pexp(path: PathLike) -> ExplicitModel:
    """Read PRISM's export with all of its parts in one file."""
    parts = [_Part(Path(path))]
    for number, line in _numbered_lines(path):
        if (_SECTION.match(line) or line.startswith("# Reward structure")) and parts[-1].lines:
            parts.append(_Part(Path(path)))
        parts[-1].add(number, line)
    kinds = [found[1] if (found := _SECTION.search(part.comments)) else "" for part in parts]
    if "Transitions" not in kinds or "Labels" not in kinds:
        raise InputError("it lacks the sections `# Transitions` and `# Labels`. Export it from PRISM again.")
    model, rows, has_choices = _read_transitions(parts[kinds.index("Transitions")])
    seen = Counter[str]()
    for kind, part in zip(kinds, parts, strict=True):
        seen[kind] += 1
        if kind.endswith("rewards"):
            _read_rewards(model, rows, part, str(seen[kind]), has_choices, kind == "State rewards", sized=True)
        elif kind == "Labels":
            _read_labels(model, part)
        elif kind == "States":
            _read_states(model, part)
    return model


def _unpacked_name(path: Path) -> str:
    return PACKED.sub("", path.name)


def _siblings(path: Path) -> dict[str, list[Path]]:
    """List the files beside it, by their names once unpacked and with their endings in lower case."""
    found: dict[str, list[Path]] = {}
    for other in sorted(path.parent.iterdir()):
        stem, dot, ending = _unpacked_name(other).rpartition(".")
        found.setdefault(stem + dot + ending.lower(), []).append(other)
    return found


def _only(copies: list[Path]) -> Path:
    """Give one of a file's copies, packed or not, which must all agree."""
    if any(read_text(other) != read_text(copies[0]) for other in copies[1:]):
        raise InputError(f"{listing(path.name for path in copies)} differ. Keep the one that belongs to the model.")
    return copies[0]


@dataclass
class _Part:
    """A file, or one section of a file that has them all."""

    path: Path
    lines: list[tuple[int, str]] = field(default_factory=list)
    comments: str = ""

    @classmethod
    def read(cls, path: Path) -> "_Part":
        part = cls(path)
        for number, line in _numbered_lines(path):
            part.add(number, line)
        return part

    def add(self, number: int, line: str) -> None:
        if line.startswith("#"):
            self.comments += line + "\n"
        else:
            self.lines.append((number, line))

    def header(self) -> tuple[int, str]:
        if not self.lines:
            raise InputError(f"{self.path}: empty. Export it again.")
        return self.lines[0]

    def sized_rows(self) -> tuple[list[int], list[tuple[int, str]]]:
        """Give PRISM's header and the rows under it, one for each transition even if it wrote one for each choice."""
        number, header = self.header()
        if not re.fullmatch(r"\d{1,15}(\s+\d{1,15}){1,2}", header):
            raise _unreadable(self.path, number, header, "the numbers of states, choices and rows")
        sizes, rows = [int(size) for size in header.split()], self.lines[1:]
        if any(":" in line for _, line in rows) or all(_NO_ENTRIES.fullmatch(line) for _, line in rows):
            rows = list(_spread(rows, len(sizes) == 3))
        if sizes[-1] != len(rows):
            raise InputError(
                f"{self.path}: its header promises {sizes[-1]} rows, and it has {len(rows)}. Export it again."
            )
        return sizes, rows


def _spread(rows: list[tuple[int, str]], has_choices: bool) -> Iterator[tuple[int, str]]:
    """Make a row for each transition from `state probability:next_state … [action]`. A DTMC has an action on each."""
    seen = Counter[str]()
    for number, line in rows:
        state, *cells = line.split()
        action = cells.pop() if cells and ":" not in cells[-1] else ""
        for value, _, rest in (cell.partition(":") for cell in cells):
            target, _, own = rest.partition(":")
            yield number, f"{state} {seen[state] if has_choices else ''} {target} {value} {own or action}"
        seen[state] += 1


def _read_transitions(part: _Part) -> tuple[ExplicitModel, Transitions, bool]:
    kind = found[1] if (found := re.search(r"Transitions \((\w+)\)", part.comments)) else part.header()[1]
    if kind.isalpha() and kind.lower() not in STORM_KINDS:
        raise InputError(f"it holds a {kind.upper()}. Only an MDP or a DTMC can be imported.")
    if part.header()[1].lower() in STORM_KINDS:
        has_choices, lines = STORM_KINDS[kind.lower()], part.lines[1:]
        state_cells = slice(0, 3, 2) if has_choices else slice(0, 2)  # A choice stands between the two states.
        states = (cell for _, line in lines for cell in line.split()[state_cells])
        size = 1 + max((int(cell) for cell in states if re.fullmatch(r"[0-9]{1,15}", cell)), default=0)
    else:
        sizes, lines = part.sized_rows()
        size, has_choices = sizes[0], len(sizes) == 3
    model, rows = ExplicitModel(size), Transitions()
    for number, line in lines:
        try:
            choice, target, value, rest = _entry(model, line, has_choices)
        except (ValueError, IndexError):
            raise _unreadable(part.path, number, line, "`state choice next_state probability [action]`") from None
        model.add(choice, target, value)
        rows.setdefault((choice, target), []).append((value, rest[:1]))
        if rest:
            model.action_names[choice] = rest[0]
    return model, rows, has_choices


def _entry(model: ExplicitModel, line: str, has_choices: bool) -> tuple[Choice, int, float, list[str]]:
    cells = line.split()
    if not has_choices:
        cells.insert(1, "0")
    return (model.state(cells[0]), int(cells[1])), model.state(cells[2]), parse_number(cells[3]), cells[4:]


def _read_labels(model: ExplicitModel, part: _Part) -> None:
    """Add the labels to a model. PRISM numbers them, and Storm declares them by name."""
    number, header = part.header()
    by_storm = "#DECLARATION" in part.comments
    names = {name: name for name in header.split()} if by_storm else dict(re.findall(r'(\d+)="([^"]*)"', header))
    if not names:
        raise _unreadable(part.path, number, header, 'the labels, as in `0="init" 1="deadlock"`')
    model.labels = {name: [] for name in names.values()}
    for number, line in part.lines[1:]:
        try:
            state, indices = f"{line} .".split(None, 1) if by_storm else f"{line} .".split(":")
            for index in indices.split()[:-1]:
                model.labels[names[index]].append(model.state(state))
        except (ValueError, KeyError):
            raise _unreadable(part.path, number, line, "a state of the model, and its declared labels") from None


def _read_states(model: ExplicitModel, part: _Part) -> None:
    names, values = part.header()[1].strip("()").split(","), dict[int, list[str]]()
    for number, line in part.lines[1:]:
        state, _, row = line.partition(":")
        try:
            cells = row.strip("() ").split(",")
            if len(cells) != len(names):
                raise ValueError(line)
            values[model.state(state)] = [cell.strip() for cell in cells]
        except ValueError:
            raise _unreadable(part.path, number, line, "`state:(value,…)`, with a value for each variable") from None
    if len(values) != model.size:
        raise InputError(f"{part.path}: it has {len(values)} states, and the model {model.size}. Export both again.")
    model.variables = {
        name.strip(): [values[state][at] for state in range(model.size)] for at, name in enumerate(names)
    }


def _read_rewards(
    model: ExplicitModel, rows: Transitions, part: _Part, index: str, has_choices: bool, of_states: bool, sized: bool
) -> None:
    (size, *_), lines = part.sized_rows() if sized else ([model.size], part.lines)
    if size != model.size:
        if index:  # Another model whose name only begins like this one's.
            return
        raise InputError(f"{part.path}: it has {size} states, and the model {model.size}. Export both again.")
    named = _STRUCTURE.search(part.comments)
    rewards = model.rewards.setdefault(named[1] if named and named[1] else index or "1", {})
    by_state, by_move = {}, Transitions()
    for number, line in lines:
        try:
            if of_states:
                state, value = line.split()
                by_state[model.state(state)] = parse_number(value)
            else:
                choice, target, reward, rest = _entry(model, line, has_choices)
                if (choice, target) not in rows:
                    raise KeyError(line)
                by_move.setdefault((choice, target), []).append((reward, rest[:1]))
        except (ValueError, IndexError, KeyError):
            raise _unreadable(part.path, number, line, "a state or a transition of the model, and its reward") from None
    for move, earned in by_move.items():
        rewards[move[0]] = rewards.get(move[0], 0.0) + _expected_reward(part.path, move, rows[move], earned)
    if by_state:
        for choice in model.successors:
            rewards[choice] = rewards.get(choice, 0.0) + by_state.get(choice[0], 0.0)


def _expected_reward(
    path: Path, move: tuple[Choice, int], rows: list[tuple[float, list[str]]], earned: list[tuple[float, list[str]]]
) -> float:
    """Weigh a move's rewards by its probabilities. A DTMC has a row for each action, in one order in both files."""
    if all(action for _, action in earned) and len(rows) > 1:
        return sum(reward * share for reward, action in earned for share, own in rows if own == action)
    if len(earned) != len(rows):
        raise InputError(
            f"{path}: the model has {len(rows)} row(s) from state {move[0][0]} to {move[1]}, and this file "
            f"{len(earned)}, so it does not show which reward is whose. Write a row for each, with 0 where "
            "none is earned."
        )
    return sum(reward * share for (reward, _), (share, _) in zip(earned, rows, strict=True))


def read_drn(path: PathLike) -> ExplicitModel:
    """Read Storm's DRN format."""
    valuations: list[str] = []

    def content() -> Iterator[tuple[int, str]]:
        for number, line in _numbered_lines(path):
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
            raise _unreadable(path, number, line, "`state N …`, `action NAME …` or `N : probability`") from None
    promised = [size, *header.get("nr_choices", [str(len(model.successors))])]
    if promised != [str(states), str(len(model.successors))]:
        raise InputError(
            f"it has {states} states and {len(model.successors)} choices, and its header promises "
            f"{' and '.join(promised)}. Export it again."
        )
    if len(valuations) == model.size:
        model.variables = _drn_variables(valuations)
    return model


def _with_unnamed(path: PathLike, names: list[str]) -> list[str]:
    """Number the reward structure that has no name. Storm writes a space after each name, so it shows as one more."""
    with open_text(path) as stream:
        written = next((next(stream, "") for line in stream if line.strip() == "@reward_models"), "")
    places = written.rstrip("\n").split(" ")
    if names and ("" not in places[:-1] or places.index("") > len(names)):
        raise InputError("one reward structure has no name, and the file no longer shows which. Export it again.")
    at = places.index("") if names else 0
    return [*names[:at], str(at + 1), *names[at:]]


def _drn_variables(valuations: list[str]) -> dict[str, list[str]]:
    """Read the variables from comments such as `x=0 & !done`."""
    found: dict[str, list[str]] = {}
    for valuation in valuations:
        for part in filter(None, map(str.strip, valuation.split("&"))):
            name, equals, value = part.lstrip("!").partition("=")
            truth = "false" if part.startswith("!") else "true"
            found.setdefault(name.strip(), []).append(value.strip() if equals else truth)
    return {name: values for name, values in found.items() if len(values) == len(valuations)}


def _numbered_lines(path: PathLike) -> Iterator[tuple[int, str]]:
    """Yield the lines that are not blank, stripped."""
    with open_text(path) as stream:
        for number, line in enumerate(stream, 1):
            if "\0" in line:
                raise _unreadable(path, number, line, "text with no NUL in it")
            if text := line.strip(" \t\n\x1a\u00a0"):
                yield number, text


def _unreadable(path: PathLike, number: int, line: str, expected: str) -> InputError:
    return InputError(f"{path}, line {number}: cannot read {line[:60]!r}. Expected {expected}.")
