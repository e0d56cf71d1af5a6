"""The settings of a config file, and the flags that override them."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.documents import Schema, read_document, validate
from psrl_pyomo.fileio.numbers import parse_number
from psrl_pyomo.fileio.text import PathLike, located
from psrl_pyomo.mdp.task import Task
from psrl_pyomo.solvers.catalogue import require_known_name
from psrl_pyomo.solvers.config import Route, Solvers

MANY_PAIRS = 3000  # From here on, building the Pyomo instance takes longer than policy iteration.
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


class Learning(Schema):
    """The `[learning]` table. No setting can shrink a radius or an interval."""

    replan: Annotated[Literal["every", "auto"] | float, BeforeValidator(_replan)] = "auto"
    bonus_scale: float = Field(default=1.0, ge=0)
    step_limit: int | None = Field(default=None, ge=1)
    route: Route = "compiled"


class Settings(Schema):
    format: Any = Field(default=None, exclude=True)
    solvers: Solvers = Field(default_factory=Solvers)
    learning: Learning = Field(default_factory=Learning)

    def routed(self, task: Task, changed: bool) -> "Settings":
        """With the direct route, for a large and unchanged model with one limit, unless a solver or route is named."""
        named = self.solvers.model_fields_set & {"lp", "options"} or "route" in self.learning.model_fields_set
        if named or changed or task.limits or task.budgets or task.space.n_pairs * (task.horizon or 1) < MANY_PAIRS:
            return self
        return self.model_copy(update={"learning": self.learning.model_copy(update={"route": "direct"})})


def read_settings(
    config: ConfigLike = None, *, lp_solver: str | None = None, nlp_solver: str | None = None, **learning: Any
) -> Settings:
    """The defaults, under a config file or dict, under the arguments that are not None."""
    with located(config if isinstance(config, PathLike) else "the settings"):
        document = read_document(config, toml=True) if isinstance(config, PathLike) else config
        merged = validate(Settings, document or {}).model_dump(exclude_unset=True)
    for table, overrides in (("solvers", {"lp": lp_solver, "nlp": nlp_solver}), ("learning", learning)):
        merged[table] = merged.get(table, {}) | {key: value for key, value in overrides.items() if value is not None}
    settings = validate(Settings, merged)
    for name in (settings.solvers.lp, settings.solvers.nlp):
        require_known_name(name, settings.solvers.options.get(name, {}).get("executable"))
    return settings
