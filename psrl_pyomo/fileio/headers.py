"""Finding the wanted columns under a table's header, whatever kind of file or object holds it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from psrl_pyomo.errors import InputError, listing
from psrl_pyomo.portable.readings import JOINED, column_key

HEADER_WITHIN = 100
# As `column_key` spells them: from craam, D4RL, d3rlpy, Minari, RLDS, RLlib, Tianshou, TorchRL, R and XES.
OTHER_HEADINGS = {
    "state": ("idstatefrom", "states", "observation", "observations", "obs", "concept:name", "activity"),
    "action": ("idaction", "actions", "act"),
    "next_state": ("idstateto", "next.state"),
    "probability": ("probabilities", "transitionprobability", "prob", "proba", "pr", "p"),
    "reward": ("rewards", "rew", "next.reward"),
    "terminated": (
        "terminals", "terminal", "terminations", "termination", "terminateds", "isterminal", "next.terminated",
    ),
    "truncated": (
        "timeouts", "timeout", "truncations", "truncation", "truncateds", "timelimit.truncated", "next.truncated",
    ),
    "done": ("dones", "isdone", "islast", "episodeterminals", "next.done"),
}  # fmt: skip
# These often mean something else, so they count only in a table that has no `state`, or needs them for its next states.
BORROWED_HEADINGS = {
    "episode": ("episodeid", "epsid", "episodeindex", "trajectoryid", "case:concept:name", "caseid"),
    "step": ("timestep", "frameindex", "t", "time:timestamp", "timestamp"),
}
NEXT_FORMS = ("next{}", "{}next", "next.{}", "new{}")


@dataclass(frozen=True)
class Wanted:
    """`renamed` maps our names to the table's, or to "" for none. Of `one_of`, at least one must be there."""

    required: Sequence[str]
    optional: Sequence[str] = ()
    renamed: Mapping[str, str] = field(default_factory=dict)
    one_of: Sequence[str] = ()

    def _found(self, header: Sequence[str]) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        names = sorted((*self.required, *self.optional), key=lambda name: (name != "state", not self.renamed.get(name)))
        for name in names:
            options = self._given(name) if name in self.renamed else self._usual(name, found)
            if keys := next((keys for keys in options if set(keys) <= set(header)), None):
                found[name] = keys
        return found

    def _given(self, name: str) -> list[list[str]]:
        if not (text := self.renamed[name]):
            return []
        whole = [column_key(text)]
        return [whole, list(map(column_key, text.split(",")))] if name in JOINED else [whole]

    def _usual(self, name: str, found: Mapping[str, list[str]]) -> list[list[str]]:
        options = [[key] for key in (column_key(name), *OTHER_HEADINGS.get(name, ()))]
        if name == "next_state" and "state" in found:
            following = [[form.format(key) for key in found["state"]] for form in NEXT_FORMS]
            options = following + options if len(found["state"]) > 1 else options + following
        if self._borrows(name, found):
            options += [[key] for key in BORROWED_HEADINGS[name]]
        taken = {key for keys in found.values() for key in keys}
        return [keys for keys in options if taken.isdisjoint(keys)]

    def _borrows(self, name: str, found: Mapping[str, list[str]]) -> bool:
        if name == "step":
            return "episode" not in self.renamed and found.get("episode", ["episode"]) != ["episode"]
        if name != "episode" or "state" not in found:
            return False
        return "next_state" not in found or ("state" not in self.renamed and found["state"] != ["state"])

    def missing(self, header: Sequence[str]) -> list[str]:
        found = self._found(header)
        needed = [*self.required, *(name for name in self.optional if self.renamed.get(name))]
        if found.keys().isdisjoint(self.one_of):
            needed += self.one_of[:1]
        return [name for name in dict.fromkeys(needed) if name not in found]

    def places(self, label: str, header: Sequence[str]) -> dict[str, list[int]]:
        found = self._found(header)
        taken = [key for keys in found.values() for key in keys]
        if len(taken) > len(set(taken)):
            raise InputError(f"{label}: one column is mapped to two names. Give each its own `columns=`.")
        if repeated := [name for name, keys in found.items() if any(header.count(key) > 1 for key in keys)]:
            raise InputError(f"{label}: two columns are headed {repeated[0]!r}. Rename one.")
        if len(found.get("next_state", ())) not in (0, 1, len(found.get("state", ()))):
            raise InputError(f"{label}: `next_state` needs as many columns as `state`, in the same order.")
        return {name: list(map(header.index, keys)) for name, keys in found.items()}


class NoHeaderError(InputError):
    """No row names the columns that are needed."""


def find_header(
    label: object, candidates: Iterable[tuple[int, str, list[str]]], wanted: Wanted
) -> tuple[int, str, list[str]]:
    """The first of some rows, each with its number and its delimiter, that has the wanted headings."""
    nearest, missing = list[str](), wanted.missing([])
    for line, delimiter, cells in candidates:
        if not (absent := wanted.missing(list(map(column_key, cells)))):
            return line, delimiter, cells
        cells = [cell for cell in cells if cell.strip()]
        is_wider = len(cells) > max(len(nearest), 1)
        if len(absent) < len(missing) or (len(absent) == len(missing) and is_wider):
            nearest, missing = cells, absent
    seen = f" The nearest row has {listing(nearest)}." if nearest else ""
    can_follow = missing == ["next_state"] and "episode" in wanted.one_of
    stand_in = " With `episode`, a log needs no `next_state`." if can_follow else ""
    theirs = [wanted.renamed.get(name) or name for name in missing]
    raise NoHeaderError(
        f"{label}: no header row with the column {listing(theirs)}.{seen} "
        f'Add a header, or for a log map your own with `columns={{"{missing[0]}": NAME}}`.{stand_in}'
    )
