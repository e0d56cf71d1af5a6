"""The settings of a config file, and the flags that override them."""

import math
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeAlias

from pydantic import AfterValidator, BeforeValidator, Field, JsonValue

from psrl_pyomo.errors import InputError, listing, logger
from psrl_pyomo.files.documents import Schema, read_document, validate
from psrl_pyomo.files.functions import load_reference
from psrl_pyomo.mdp.names import parse_number
from psrl_pyomo.mdp.task import Task
from psrl_pyomo.planning.routes import DEFAULT_ROUTE, ROUTES, Route
from psrl_pyomo.solvers.catalogue import Solvers, require_known_name
from psrl_pyomo.storage import PathLike, located

if TYPE_CHECKING:
    from pyomo.environ import AbstractModel

    from psrl_pyomo.models.portals import Edits, Formulation
    from psrl_pyomo.solvers.session import Session


ModelLike: TypeAlias = "AbstractModel | None"
CustomizeLike = Callable[[Any], Any] | str | None
ConfigLike = PathLike | Mapping[str, Any] | None


def _replan(value: Any) -> Any:
    if value in ("every", "auto"):
        return value
    try:
        if (factor := parse_number(value)) > 1:
            return factor
    except InputError:
        pass
    raise ValueError("Give `every`, `auto`, or a factor above 1 such as 1.01")


def _radius_scale(value: Any) -> Any:
    if value in (None, "auto"):
        return value
    try:
        if 0 <= (scale := parse_number(value)) < math.inf:
            return scale
    except InputError:
        pass
    raise ValueError("Give `auto`, or a factor of 0 or more such as 0.01")


def _unset(value: Any) -> bool:
    """Say whether to leave a key out of stored settings, so that a new setting changes no fingerprint."""
    return value is None or value == {}


def _plain(value: Any) -> Any:
    """A planner's parameter, which is stored with its run."""
    if isinstance(value, float) and not math.isfinite(value):
        raise ValueError("Give a finite number")
    if isinstance(value, tuple):
        return list(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _route(name: str) -> str:
    if name not in ROUTES:
        raise ValueError(f"Give one of {listing(ROUTES)}")
    return name


class Learning(Schema):
    """The `[learning]` table. No setting can shrink a radius or an interval that a guarantee rests on.

    Attributes:
        replan: "every" episode, or when some pair's count has grown by this factor. The default, "auto", is "every" for
            the paper's two as printed. For others it is 1.1, with at least 1% more episodes between plans.
        bonus_scale: A factor on the exploration bonus, by default 1. It changes no radius and no interval.
        step_limit: It cuts an episode. By default 10,000, or 100 t_max if that is more.
        route: The way to a solver. By default it goes by the model's size.
        arm_limit: The largest bound that an arm of a portfolio's final policy may have. By default p on a system. On a
            table any proved arm may join, as the optimum often mixes in a risky one.
        gate: "radii", "certificate" or "none", for the paper's learners and your own planner.
        radius_scale: A factor on the model's radii, or "auto".
        rehearsal: Whether the portfolio learner keeps no limit, and proves only its final policy.
        parameters: A table of keyword arguments for your own planner or a rival.
    """

    replan: Annotated[Literal["every", "auto"] | float, BeforeValidator(_replan)] = "auto"
    bonus_scale: float = Field(default=1.0, ge=0)
    step_limit: int | None = Field(default=None, ge=1)
    route: Annotated[str, AfterValidator(_route)] = DEFAULT_ROUTE.name
    arm_limit: float | None = Field(default=None, ge=0, le=1, exclude_if=_unset)
    gate: Literal["radii", "certificate", "none"] | None = Field(default=None, exclude_if=_unset)
    radius_scale: Annotated[Literal["auto"] | float | None, BeforeValidator(_radius_scale)] = Field(
        default=None, exclude_if=_unset
    )
    rehearsal: bool = Field(default=False, exclude_if=operator.not_)
    parameters: dict[str, Annotated[JsonValue, BeforeValidator(_plain)]] = Field(default={}, exclude_if=_unset)


class Settings(Schema):
    format: Any = Field(default=None, exclude=True)
    solvers: Solvers = Field(default_factory=Solvers)
    learning: Learning = Field(default_factory=Learning)

    @property
    def route(self) -> Route:
        return ROUTES[self.learning.route]

    @property
    def names_route(self) -> bool:
        return "route" in self.learning.model_fields_set

    def session(self, formulation: "Formulation") -> "Session":
        return self.route.session(formulation, self.solvers)

    def with_route(self, name: str) -> "Settings":
        return self.model_copy(update={"learning": self.learning.model_copy(update={"route": name})})

    def routed(self, model: str | None, task: Task, changed: bool) -> "Settings":
        """With this model's preferred route, unless a route is named, or a solver that it would not use."""
        if self.names_route:
            return self
        names_solver = bool(self.solvers.model_fields_set & {"lp", "options"})
        for route in ROUTES.values():
            unfit = route.obstacle(model, task, changed) or (names_solver and route.own_solver)
            if route.is_preferred(model, task) and not unfit:
                return self.with_route(route.name)
        return self

    def unusual(self) -> list[str]:
        """The arguments whose settings are not the defaults."""
        names = [f"{key}_solver" for key in ("lp", "nlp") if getattr(self.solvers, key) != getattr(Solvers(), key)]
        return names + [key for key, usual in Learning() if getattr(self.learning, key) != usual]


@dataclass(frozen=True)
class Changes:
    """A user's `model` and `customize`, as they were given."""

    model: ModelLike = None
    customize: CustomizeLike = None

    def __bool__(self) -> bool:
        return self.model is not None or self.customize is not None

    def edits(self) -> "Edits":
        from psrl_pyomo.models.portals import Edits

        return Edits(self.model, load_reference(self.customize) if isinstance(self.customize, str) else self.customize)


def name_idle(settings: Iterable[str], where: str) -> None:
    for name in settings:
        logger.warning(f"`{name}=` has no effect {where}.")


def read_settings(
    config: ConfigLike = None, *, lp_solver: str | None = None, nlp_solver: str | None = None, **learning: Any
) -> Settings:
    """The defaults, under a config file or dict, under the arguments that are not None."""
    with located(config if isinstance(config, PathLike) else "the settings"):
        document = read_document(config, toml=True) if isinstance(config, PathLike) else config
        merged = validate(Settings, document or {}).model_dump(exclude_unset=True)
    if isinstance(parameters := learning.get("parameters"), Mapping):  # They override one by one.
        learning["parameters"] = merged.get("learning", {}).get("parameters", {}) | dict(parameters)
    for table, overrides in (("solvers", {"lp": lp_solver, "nlp": nlp_solver}), ("learning", learning)):
        merged[table] = merged.get(table, {}) | {key: value for key, value in overrides.items() if value is not None}
    try:
        settings = validate(Settings, merged)
    except InputError as error:  # The config has passed, so an argument is at fault.
        raise InputError(re.sub(r"^`learning\.(\w+)`", r"`\1=`", str(error))) from None
    for name in (settings.solvers.lp, settings.solvers.nlp):
        require_known_name(name, settings.solvers.options.get(name, {}).get("executable"))
    return settings
