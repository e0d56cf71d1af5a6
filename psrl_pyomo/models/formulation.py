"""Bind an AbstractModel to a task's data and a user's changes, and tell which shipped rows those changes alter."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from psrl_pyomo.errors import InputError, PsrlError, listing
from psrl_pyomo.mdp.space import Floats
from psrl_pyomo.models.common import Model

Values = Mapping[str, Floats]
Customize = Callable[[Model], Any]
ALGEBRAIC = {pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.Param, pyo.Var, pyo.BooleanVar, pyo.Expression, pyo.Constraint}
ALGEBRAIC |= {pyo.SOSConstraint, pyo.Objective, pyo.Block, pyo.BuildAction, pyo.BuildCheck, pyo.Suffix}
MAKERS = {"proposal_lp": "known_lp(estimated=True)", "pure_milp": "known_lp(deterministic=True)"}
NO_VARIABLES = (
    "a constraint of yours has no variable in it, as its sum is over nothing. With little data, a test on the values "
    "of `probability` may pick no move. Sum over all of `MOVES` that fit by name, and let `probability` be 0."
)

FLOW_ROWS = ("flow_before", "flow_after")
LIMIT_ROWS = ("risk_limit", "limit_row", "budget_row")


@dataclass(frozen=True)
class Edits:
    """A user's changes: their own AbstractModel in place of ours, and a function that edits each instance."""

    model: Model | None = None
    customize: Customize | None = None

    def __bool__(self) -> bool:
        return self.model is not None or self.customize is not None

    def apply(self, instance: Model) -> Model:
        """Return the edited instance, whether the function changes it in place or returns another."""
        returned = None if self.customize is None else self.customize(instance)
        if isinstance(returned, pyo.ConcreteModel):
            return returned
        for item in returned if isinstance(returned, list | tuple) else [returned]:
            if item is not None and getattr(item, "parent_block", lambda: None)() is None:
                raise InputError(
                    "your function returned something that is not part of the model, and it would be ignored. "
                    "Attach it, as in `model.limit = pyomo.environ.Constraint(expr=…)`."
                )
        return instance


@dataclass(frozen=True)
class Formulation:
    """A model with its data. `fixed` is portal data, and `varying` has the indices of the Params that a solve sets."""

    shipped: Model
    fixed: Mapping[str, Any]
    varying: Mapping[str, Sequence[Any]]
    edits: Edits = field(default_factory=Edits)
    linear: bool = False  # Whether its edits are known to put a linear objective in place of the entropy.

    @cached_property
    def name(self) -> str:
        return str(self.shipped.name)

    @cached_property
    def nonlinear(self) -> bool:
        return not self.linear and self.shipped.find_component("entropy_weight") is not None

    @property
    def integers(self) -> bool:
        return self.name == "pure_milp"

    def data(self, values: Values) -> dict[str, Any]:
        if not values:
            return {**self.fixed, **{name: dict.fromkeys(at, pyo.Param.NoValue) for name, at in self.varying.items()}}
        # The model works out its estimates from the counts. The compiled route is handed them ready.
        given = [name for name in self.varying if name != "estimate"]
        fresh = {name: dict(zip(self.varying[name], values[name].tolist(), strict=True)) for name in given}
        return {**self.fixed, **fresh}

    def portal(self, values: Values) -> Any:
        return pyo.DataPortal(data_dict={None: self.data(values)})

    def instance(self, values: Values) -> Model:
        """Build a fresh instance. With no values, its varying Params are unset, and reading one is an error."""
        if not self.edits:
            return self.shipped.create_instance(self.portal(values))
        model = self.shipped if self.edits.model is None else self.edits.model
        if missing := [name for name in (*self.fixed, *self.varying) if model.find_component(name) is None]:
            maker = MAKERS.get(self.name, f"{self.name}()")
            raise InputError(f"the model given has no {missing[0]!r}, which {self.name} needs. Start from {maker}.")
        try:
            instance = self.edits.apply(model.create_instance(self.portal(values)))
            for constraint in instance.component_data_objects(pyo.Constraint, active=True):
                constraint.to_bounded_expression()  # Raises for one that no solver can be given.
        except PsrlError:
            raise
        except Exception as error:
            if "trivial Boolean" in str(error):
                raise InputError(f"the change to {self.name} failed: {NO_VARIABLES}") from error
            raise InputError(
                f"the change to {self.name} failed with {type(error).__name__}: {error}. Correct it; "
                "`psrl export` shows the model's names."
            ) from error
        if strange := [kind.__name__ for kind in instance.collect_ctypes(active=True) if kind not in ALGEBRAIC]:
            raise InputError(
                f"the changed {self.name} has a {strange[0]}, which a solver would ignore. "
                "Turn it into constraints with one of Pyomo's transformations."
            )
        return instance


def unchanged_rows(formulation: Formulation, values: Values, instance: Model) -> list[Any]:
    return [own for _, own in _compared(formulation, values, instance) if own is not None]


def changed_rows(formulation: Formulation, values: Values, families: Sequence[str] | None = None) -> list[str]:
    """Name the shipped rows, of these families or of any, that the edits change or switch off."""
    changed = [shipped for shipped, own in _compared(formulation, values, formulation.instance(values)) if own is None]
    return [row.name for row in changed if families is None or row.parent_component().name in families]


def all_numbers(instance: Model) -> list[Any]:
    """List what an instance's rows and bounds come to, for comparing it with another."""
    rows = [_numbers(row) for row in instance.component_data_objects(pyo.Constraint, active=True)]
    return rows + [(variable.bounds, variable.fixed) for variable in instance.component_data_objects(pyo.Var)]


def unhonoured(rows: Sequence[str]) -> str:
    return (
        f"your change alters or removes {listing(rows, 3)}, which cannot be honoured: every policy is judged by the "
        "problem's own transitions and limits. Change those in the problem, and only add to the model."
    )


def _compared(formulation: Formulation, values: Values, instance: Model) -> Iterator[tuple[Any, Any]]:
    """Pair each shipped row with the instance's own if that is the same, and otherwise with None."""
    for shipped in replace(formulation, edits=Edits()).instance(values).component_data_objects(pyo.Constraint):
        own = instance.find_component(shipped.parent_component().name)
        row = own[shipped.index()] if own is not None and shipped.index() in own else None
        is_same = row is not None and row.active and _numbers(row) == _numbers(shipped)
        yield shipped, (row if is_same else None)


def _numbers(constraint: Any) -> tuple[Any, ...]:
    """Return what tells a shipped row from one that the user has changed."""
    parts = generate_standard_repn(constraint.body, quadratic=False)
    variables = [(variable.parent_component().name, variable.index()) for variable in parts.linear_vars]
    return constraint.lb, constraint.ub, parts.constant, parts.linear_coefs, variables, parts.is_linear()
