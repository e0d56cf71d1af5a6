"""A user's own code, named as `FILE.py:NAME`: a model edit, a planner or a confidence bound."""

import sys
import types
from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from psrl_pyomo.errors import InputError, PsrlError, raised, suggestion
from psrl_pyomo.formats.text import read_text
from psrl_pyomo.formulations.formulation import Edits
from psrl_pyomo.learning.certified import certified_plan
from psrl_pyomo.learning.optimistic import OptimisticPlanner
from psrl_pyomo.learning.planner import Plan, Planner
from psrl_pyomo.learning.settings import Settings
from psrl_pyomo.mdp.counts import Counts
from psrl_pyomo.mdp.policy import Policy
from psrl_pyomo.mdp.task import Task
from psrl_pyomo.safety.radii import Radii
from psrl_pyomo.safety.worst_case import WorstCase


def split_reference(reference: str) -> tuple[Path, str]:
    file, _, name = reference.rpartition(":")
    if not file.endswith(".py") or not name.isidentifier():
        raise InputError(f"{reference!r} does not name Python code. Write it as FILE.py:NAME.")
    return Path(file), name


def load_reference(reference: str) -> Callable[..., Any]:
    path, name = split_reference(reference)
    source, module = read_text(path), types.ModuleType(f"psrl_user_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    _guarded(str(path), lambda: exec(compile(source, str(path), "exec"), module.__dict__))
    if not callable(found := getattr(module, name, None)):
        raise InputError(f"{path} defines no function or class {name!r}.{suggestion(name, vars(module))}")
    return found


def read_edits(model: Any, customize: Callable[..., Any] | str | None) -> Edits:
    return Edits(model, load_reference(customize) if isinstance(customize, str) else customize)


def _guarded(what: str, call: Callable[[], Any]) -> Any:
    try:
        return call()
    except PsrlError:
        raise
    except Exception as error:
        raise InputError(f"{what} raised {raised(error)}. Correct it.") from error


class _OwnRadii(OptimisticPlanner):
    """pSRL with a user's radii in place of the paper's."""

    def __init__(self, radius: Callable[..., Any], task: Task, episodes: int, settings: Settings, edits: Edits) -> None:
        self._radius = radius
        super().__init__(task, episodes, False, settings, edits)
        self.look_ahead = False  # It would reason from the paper's formula.

    def radii(self, counts: Counts) -> Radii:
        radii = super().radii(counts)
        own = _guarded(
            "your `radius`",
            lambda: np.asarray(self._radius(radii.estimate.copy(), radii.visits.copy()), float),
        )
        if own.shape != radii.radius.shape or not (np.isfinite(own) & (own >= 0)).all():
            raise InputError("your `radius` must return one finite number of 0 or more for each estimate.")
        return replace(radii, radius=own)


class UserPlanner(Planner):
    """Runs `factory(task, episodes)`, which has `plan(counts)` or `radius(estimate, visits)`.

    Nothing is promised of its policies, unless it sets `certify = True` to have each one verified.
    """

    def __init__(
        self, factory: Callable[..., Any], task: Task, episodes: int | None, settings: Settings, edits: Edits
    ) -> None:
        super().__init__()
        self.task = task
        # It gets copies throughout, so that no slip of its own can reach what the verifier reads.
        own_task = deepcopy(task)
        self._own_space = own_task.space
        self._own = _guarded("your planner", lambda: factory(own_task, episodes))
        self.guarantee = "certified" if getattr(self._own, "certify", False) is True else "none"
        self._inner: _OwnRadii | None = None
        if not hasattr(self._own, "plan"):
            if not hasattr(self._own, "radius"):
                raise InputError("your planner needs a method plan(counts) or radius(estimate, visits).")
            self._inner = _OwnRadii(self._own.radius, task, episodes or 1, settings, edits)
            self.session, self.tally = self._inner.session, self._inner.tally
        elif edits:
            raise InputError("your planner solves none of our models, so there is nothing to customize.")

    def plan(self, counts: Counts) -> Plan:
        if self._inner is not None:
            self._inner.failure_folder = self.failure_folder
            plan = replace(self._inner.plan(counts), risk_bound=None)
        else:
            private = deepcopy(counts, {id(counts.space): self._own_space})
            plan = Plan(_guarded("your `plan`", lambda: self._own.plan(private)), "planner declined")
        if (policy := plan.policy) is None:
            return plan
        if not isinstance(policy, Policy):
            raise InputError(f"your `plan` returned a {type(policy).__name__}. Return a Policy, or None.")
        tables = (np.array(table, dtype=float) for table in (policy.before, policy.after))
        policy = replace(Policy(policy.space, *tables).checked(self.task.space), space=self.task.space)
        return certified_plan(WorstCase(self.task, counts), policy) if self.guarantee == "certified" else Plan(policy)

    def state(self) -> dict[str, Any]:
        own = _guarded("your `state`", self._own.state) if hasattr(self._own, "state") else None
        return (super().state() if self._inner is None else self._inner.state()) | {"own": own}

    def restore(self, state: dict[str, Any]) -> None:
        (super().restore if self._inner is None else self._inner.restore)(state)
        if hasattr(self._own, "restore"):
            _guarded("your `restore`", lambda: self._own.restore(state["own"]))
