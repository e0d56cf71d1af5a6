"""A system that has no list of states: what its environment shows, and what judges its steps."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from psrl_pyomo.errors import InputError
from psrl_pyomo.mdp.space import Space
from psrl_pyomo.mdp.system_policies import FunctionPolicy
from psrl_pyomo.numerics.arrays import Floats
from psrl_pyomo.portable.agents import parameters_of


@dataclass(frozen=True, eq=False)
class System:
    """`low` and `high` are None unless observations are a Box or a Tuple, and `actions` unless they can be listed."""

    unsafe: FunctionPolicy | None
    termination: (
        str | None
    )  # "goal" or "unsafe": what it means if the environment ends an episode that nothing flagged.
    versions: Mapping[str, str]  # Of the packages that the environment comes from.
    low: Floats | None
    high: Floats | None
    actions: Sequence[Any] | None
    cells: tuple[int, ...] | None
    is_action: Callable[[Any], bool]
    is_observation: Callable[[Any], bool]
    time_limit: int | None  # As far as the problem or Gymnasium declares one.
    observation_space: Any  # Gymnasium's own.
    action_space: Any
    interface: Mapping[str, Any]  # The `observations` and `actions` in plain data.
    chooses: bool  # Whether each entry of an action is one of a few choices, and not a quantity.
    at_horizon: set[bool] = field(default_factory=set)  # Whether unflagged episodes that got there terminated.

    @cached_property
    def judge(self) -> Callable[[Any, float, Mapping[str, Any], bool], Any] | None:
        """`unsafe`, as a function of a step's observation, reward and info, and of whether it terminated."""
        if (unsafe := self.unsafe) is None:
            return None
        names = list(parameters_of(unsafe.function))
        if misnamed := {"done", "terminal", "term", "is_terminal", "is_done"}.intersection(names[3:]):
            raise InputError(
                f"{unsafe.reference} takes `{misnamed.pop()}`, which is never given. Name it `terminated`."
            )
        if "terminated" in names:
            return lambda seen, reward, info, over: unsafe(seen, reward, info, terminated=over)
        return lambda seen, reward, info, _: unsafe(seen, reward, info)


# Stored files and `Run.counts` tally a system's episodes as the steps of this table. Nothing reasons on it.
TALLY = Space.build(("running", "unsafe", "goal"), {"running": ("episode",)}, ("goal",), ("unsafe",))
