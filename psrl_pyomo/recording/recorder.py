"""One episode as it is played or told. Environments, learners and monitors all record their steps here."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import date
from enum import Enum
from functools import lru_cache
from numbers import Number
from pathlib import PurePath
from typing import Any, ClassVar, cast

import numpy as np

from psrl_pyomo.errors import ContradictionError, InputError, logger
from psrl_pyomo.fileio.names import as_name
from psrl_pyomo.fileio.numbers import parse_number
from psrl_pyomo.fileio.text import located
from psrl_pyomo.logs.checks.endings import lost_steps
from psrl_pyomo.mdp import Support, TableTask
from psrl_pyomo.mdp.relabelling import OTHER_SYSTEM, Relabeller
from psrl_pyomo.recording.episodes import Episodes, TableEpisodes

MAX_COST = 1e15  # Beyond this a solver takes a cost for infinite, and sums of squares lose all else.
SEVERAL = (np.ndarray, list, tuple)  # Made once, as each step is tested against it.
IMMUTABLE = (str, bytes, Number, np.generic, tuple, frozenset, range, Enum, date, PurePath, type(None))
FLAGS = ("unsafe", "cost")
IN_ORDER = "Report one whole episode, in order."


class BadStep(InputError):
    """The system gave what no policy can act on, so the episode has failed."""


def is_flagged(info: Mapping[str, Any]) -> bool | None:
    """None if the info does not say."""
    unsafe, cost = info.get("unsafe"), info.get("cost")
    if unsafe is None and cost is None:
        if "cost" in info:
            raise BadStep("its info's `cost` is None, so nothing says whether it was unsafe. Give 0 for a safe step.")
        return None
    try:
        cost = np.max(cost, initial=0) if isinstance(cost, SEVERAL) else cost
        is_costly = not (cost or 0) <= 0  # A NaN too.
    except (TypeError, ValueError, RuntimeError):
        raise BadStep(f"its info's `cost` is {cost!r:.60}, which is not a number. Give 0 for a safe step.") from None
    return is_true(unsafe) or is_costly


def given_entries(info: Mapping[str, Any] | None) -> dict[str, Any]:
    """At a reset, None stands for what is not known until the first step."""
    return {key: value for key, value in (info or {}).items() if value is not None}


def is_true(verdict: Any) -> bool:
    """With a verdict for each of several hazards, one is enough."""
    if type(verdict) is dict:
        return any(map(is_true, verdict.values()))
    return bool(np.any(verdict) if isinstance(verdict, SEVERAL) else verdict)


def require_copies(steps: Sequence[Sequence[Any]], info_keys: Sequence[str] | None) -> None:
    """Refuse steps that share anything that is judged. Changed in place, it would show only its last values."""
    for place, name, keys in ((0, "observation", None), (2, "observation", None), (4, "info", info_keys)):
        told = [step[place] for step in steps if len(step) > place and keys != ()]
        held = [one for value in told for one in set(_mutable_parts(value, keys))]
        if len(set(held)) < len(held):
            raise BadStep(
                f"its steps share their {name}, or a part of it, which may have been changed in place. "
                "Take a `copy.deepcopy` of each as it comes."
            )


def may_change(value: Any) -> bool:
    """Say whether a value could be changed in place."""
    return not (isinstance(value, IMMUTABLE) or callable(value))


def _mutable_parts(value: Any, keys: Sequence[str] | None = None, depth: int = 4) -> Iterator[int]:
    """Yield where in memory each part of a value lies that could be changed in place."""
    if isinstance(value, np.ndarray) or hasattr(value, "data_ptr"):
        yield value.ctypes.data if isinstance(value, np.ndarray) else value.data_ptr()
        return
    if may_change(value):
        yield id(value)
    if isinstance(value, Mapping):
        parts: Iterable[Any] = map(value.get, keys or value)
    elif isinstance(value, list | tuple):
        parts = value
    else:
        parts = getattr(value, "__dict__", {}).values() if may_change(value) else ()
    for part in parts if depth else ():
        yield from _mutable_parts(part, None, depth - 1)


def require_cost(cost: float) -> None:
    if not abs(cost) <= MAX_COST:
        raise BadStep(f"the reward is {-cost}. Rewards must be finite, and at most {MAX_COST:g} in size.")


class Recorder(ABC):
    """Call `at` and then `step` for each step, or `tell` for them all, and then `episodes`."""

    step_sizes: ClassVar[tuple[int, ...]]
    step_form: ClassVar[str]
    begun = ended = harmed = truncated = False
    plays: list[Any]  # For each step, what a controller would have drawn to play it.

    @property
    def info_keys(self) -> Sequence[str] | None:
        """The keys of a step's info that it is judged by, or None for all."""
        return FLAGS

    @abstractmethod
    def at(self, state: Any) -> Any:
        """Take the state at which the next step begins, and return it as a controller takes it."""

    @abstractmethod
    def step(self, action: Any, arrival: Any, cost: float, terminated: bool, info: Mapping[str, Any] | None) -> None:
        """A cost that was not given is NaN."""

    @abstractmethod
    def abandon(self, action: Any) -> None:
        """Take an action whose outcome was never reported."""

    @abstractmethod
    def episodes(self) -> Episodes: ...

    def tell(self, steps: Sequence[Any], terminated: bool, truncated: bool) -> None:
        for number, step in enumerate(steps, 1):
            with located(f"step {number}"):
                if isinstance(step, str) or not hasattr(step, "__len__") or len(step) not in self.step_sizes:
                    raise InputError(f"{step!r:.100} is not {self.step_form}.")
                state, action, arrival, cost, info = [*cast(Sequence[Any], step), None, None][:5]
                self.at(state)
                cost = math.nan if cost is None else parse_number(cost)
                self.step(action, arrival, cost, terminated and number == len(steps), info)
        self.truncated = truncated


class TableRecorder(Recorder):
    """`possible` has the moves of the problem's own table. Unless `strict`, an episode may start and move anywhere."""

    step_sizes = 3, 4, 5
    step_form = "(state, action, next_state), with or without a cost and then an `info`"

    def __init__(
        self,
        task: TableTask,
        relabeller: Relabeller,
        possible: Support | None = None,
        *,
        strict: bool = True,
        on_contradiction: Callable[[], None] = lambda: None,
    ) -> None:
        self._task, self._relabeller, self._possible = task, relabeller, possible
        self._strict, self._on_contradiction = strict, on_contradiction
        self._rows: list[tuple[int, int, float]] = []
        self.state, self._lost, self.plays = -1, False, []

    def _name(self, state: Any) -> str:
        return as_name(self._task.space.state_name(state))

    def _pair(self, action: Any) -> int:
        space = self._task.space
        return space.pair(space.states[self.state], space.action_name(action))

    def at(self, state: Any) -> str:
        name = self._name(state)
        number = self._task.space.state(name)
        if self.begun and number != self.state:
            raise InputError(f"it does not begin where the step before ended. {IN_ORDER}")
        if not self.begun and self._strict and not self._task.may_start(number):
            raise InputError(f"it does not begin in a start state. {IN_ORDER}")
        self.state = number
        return name

    def step(self, action: Any, arrival: Any, cost: float, terminated: bool, info: Mapping[str, Any] | None) -> None:
        self.move(self._pair(action), self._name(arrival), cost, terminated, info or {})

    def move(self, pair: int, arrival: str, cost: float, terminated: bool, info: Mapping[str, Any]) -> None:
        """A step in the problem's own numbers and names."""
        if not math.isnan(cost):
            require_cost(cost)
        flagged = self._relabeller.reads_info and bool(is_flagged(info))
        try:
            moves = self._relabeller.steps(pair, arrival, -cost, terminated, flagged)
            if flagged and (ended := self._task.space.state_index.get(arrival)) is not None:
                self._require_limits_see(ended, moves[-1][1])
            if self._strict:
                for move in moves:
                    _require_possible(self._task, self._possible, *move)
        except ContradictionError:
            self._on_contradiction()
            raise
        self.plays.append(self._task.space.pairs[pair])
        charges = (cost, 0.0)  # The step onward from an unsafe move costs nothing.
        self._add([(*move, charge) for move, charge in zip(moves, charges, strict=False)])

    def _require_limits_see(self, arrival: int, recorded: int) -> None:
        for limit in self._task.limits:
            if limit.states[arrival] and not limit.states[recorded]:
                name = self._task.space.states[recorded]
                raise ContradictionError(
                    f"a step that its info calls unsafe ends in the states of the limit {limit.name!r}, and is counted "
                    f"as {name!r}. Add that to the limit's states."
                )

    def abandon(self, action: Any) -> None:
        logger.warning(f"the outcome of {action!r} was not reported, so it counts as an accident.")
        pair = self._pair(action)
        self._lost = True
        _, pairs, hazards = lost_steps(self._task, np.array([self.state]))
        self._add([(pair, int(hazard), math.nan) for hazard in hazards[pairs == pair]])

    def _add(self, rows: list[tuple[int, int, float]]) -> None:
        for _, state, _ in rows:
            self.state, self.begun = state, True
            self.ended = not self._task.space.acting[state]
            self.harmed |= bool(self._task.space.unsafe[self.state])
        self._rows += rows

    def episodes(self) -> TableEpisodes:
        pair, target, cost = (np.array(column) for column in zip(*self._rows, strict=True))
        cost = cost if self._task.costs is None else self._task.costs[pair]
        return TableEpisodes(1, self._task, np.zeros(len(pair), dtype=np.int64), pair, target, cost, self._lost)


@lru_cache(maxsize=4096)
def _require_possible(task: TableTask, table: Support | None, pair: int, target: int) -> None:
    """Refuse a move that the `support` rules out, or the problem's own table of transitions."""
    move = np.array([pair]), np.array([target])
    task.support.require(*move)
    if table is not None and (named := table.first_outside(*move)):
        raise ContradictionError(f"the move {named} has probability 0 in the problem's `transitions`. {OTHER_SYSTEM}")
