"""The keys of a problem file."""

import re
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PositiveInt

from psrl_pyomo.fileio.documents import Schema
from psrl_pyomo.fileio.names import as_name
from psrl_pyomo.fileio.numbers import parse_number
from psrl_pyomo.fileio.versions import FORMAT

Name = Annotated[str, BeforeValidator(as_name)]
Label = Annotated[str, BeforeValidator(lambda text: " ".join(re.sub(r"[\x00-\x1f]", " ", str(text or "")).split()))]
Number = Annotated[float, BeforeValidator(lambda value: parse_number(value))]


class TransitionRule(Schema):
    """Matches the steps of an environment that agree with every key given."""

    state: Name | None = None
    action: Name | None = None
    next_state: Name | None = None
    reward: Number | None = None


def _rule(value: Any) -> Any:
    if isinstance(value, list | tuple) and len(value) == 3:
        return dict(zip(("state", "action", "next_state"), value, strict=True))
    return value


class EnvironmentSchema(Schema):
    id: str
    args: dict[str, Any] = Field(default_factory=dict)
    unsafe_transitions: list[Annotated[TransitionRule, BeforeValidator(_rule)]] = Field(default_factory=list)
    action_names: list[Name] | None = None
    time_limit: PositiveInt | None = None
    ignore_info: bool | None = None


class LimitSchema(Schema):
    name: Name
    states: list[Name]
    p: Number


class BudgetSchema(Schema):
    name: Name
    costs: Any
    limit: Number


def _steps(value: Any) -> int:
    if not (number := parse_number(value)).is_integer():
        raise ValueError("Give a whole number of steps")
    return int(number)


StepCount = Annotated[int, BeforeValidator(_steps)]


class ProblemSchema(Schema):
    """Tables are `Any` here: `rows.py` reads them faster, and can name the row at fault."""

    format: Any = FORMAT
    name: Label = ""
    states: list[Name] | None = None
    start: Any
    start_episodes: Number | None = None
    unknown_starts: int = 0
    goal: list[Name]
    unsafe: list[Name]
    p: Number
    transitions: Any = None
    closed_gaps: Any = None
    actions: dict[Name, list[Name]] | None = None
    costs: Any = None
    limits: list[LimitSchema] = Field(default_factory=list)
    budgets: list[BudgetSchema] = Field(default_factory=list)
    horizon: StepCount | None = None
    discount: Number | None = None
    t_max: Number | None = None
    delta: Number = 0.01
    eta: Number = 0.1
    baseline: Any = None
    safe_actions: dict[Name, Name] | None = None
    proxy: list[Name] | None = None
    safe_action_risk: Number | None = None
    mixing: Number | None = None
    baseline_p: Number | None = None
    baseline_risk: Number | None = None
    environment: EnvironmentSchema | None = None
    support: Any = None
    candidates: list[Any] = Field(default_factory=list)
    depends: list[str] = Field(default_factory=list)
    accident_cost: Number | None = None
    columns: dict[str, str | list[str]] | None = None
    bins: dict[str, Any] | None = None
    grid: list[str] | None = None
    states_from_log: bool = False
    notes: list[str] = Field(default_factory=list)


class SearchSchema(Schema):
    controller: Any = None
    parameters: dict[str, list[Number]] = Field(default_factory=dict)
    trainer: Any = None
    start: str | None = None
    enabled: bool = True


class SystemSchema(Schema):
    """A problem with no list of states."""

    format: Any = FORMAT
    name: Label = ""
    p: Number
    delta: Number = 0.01
    horizon: StepCount | None = None
    discount: Number | None = None
    environment: EnvironmentSchema
    baseline: Any = None
    baseline_p: Number | None = None
    unsafe: Any = None
    candidates: list[Any] = Field(default_factory=list)
    functions: list[Any] = Field(default_factory=list)
    depends: list[str] = Field(default_factory=list)
    accident_cost: Number | None = None
    cells: PositiveInt | list[PositiveInt] | None = None
    search: SearchSchema = Field(default_factory=SearchSchema)
    notes: list[str] = Field(default_factory=list)
