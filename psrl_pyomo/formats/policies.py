"""Policy files: JSON, or a CSV table for a controller."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from psrl_pyomo.errors import InputError, listing
from psrl_pyomo.fileio.documents import Schema, validate
from psrl_pyomo.fileio.numbers import as_distributions
from psrl_pyomo.fileio.storage import refuse_existing, write_csv, write_json
from psrl_pyomo.fileio.suffixes import JSON, TEXT_TABLES, format_suffix, require_format
from psrl_pyomo.fileio.text import PathLike, located
from psrl_pyomo.fileio.versions import FORMAT
from psrl_pyomo.formats.rows import Rows, csv_rows, table_rows
from psrl_pyomo.formats.strict_policies import Functions, policy_as_written
from psrl_pyomo.mdp import Playable, Policy, Portfolio, Space, StepPolicy, Tables
from psrl_pyomo.mdp.policy import NO_STATES
from psrl_pyomo.numerics.arrays import Floats

PAIR = ("state", "action")


class PolicySchema(Schema):
    format: Any = FORMAT
    before: Any
    after: Any = None
    episodes: int | None = None  # On the lines of policies.jsonl.


def is_csv(path: PathLike) -> bool:
    return not set(Path(str(path).lower()).suffixes).isdisjoint(TEXT_TABLES)


def _table(space: Space, rows: Rows, source: str) -> Floats:
    """The table by pair, with NaN at each state that the rows leave out."""
    pairs = rows.pairs(space)
    rows.refuse_repeats(pairs)
    states = space.pair_state[pairs]
    table = np.where(np.isin(space.pair_state, states), 0.0, np.nan)
    table[pairs] = as_distributions(
        states, rows.numbers, space.n_states, lambda state: f"state {space.states[state]!r}", source
    )
    return table


class StepsSchema(Schema):
    format: Any = FORMAT
    steps: list[dict[str, Any]] = Field(min_length=1)


def policy_from_rows(space: Space, before: Rows, after: Rows | None, source: str) -> Policy:
    """A state that one table leaves out takes its row from the other. A lone action needs no row."""
    first = _table(space, before, source)
    second = first if after is None else _table(space, after, source)
    second = np.where(np.isnan(second), first, second)
    first = np.where(space.living[space.pair_state], first, second)
    lone = space.action_count[space.pair_state] == 1
    first, second = np.where(lone, 1.0, first), np.where(lone, 1.0, second)
    if np.isnan(first).any():
        missing = space.names(np.unique(space.pair_state[np.isnan(first)]))
        raise InputError(f"no row for state {listing(missing)}. A policy must cover every state with actions.")
    return Policy(space, first, second)


def _tables_from_document(space: Space, document: Mapping[str, Any], source: str) -> Policy:
    tables = validate(PolicySchema, document)
    before = table_rows("before", tables.before, PAIR, "probability", None)
    after = None if tables.after is None else table_rows("after", tables.after, PAIR, "probability", None)
    return policy_from_rows(space, before, after, source)


def policy_from_document(
    space: Space | None, document: Mapping[str, Any], source: str, functions: Functions = None
) -> Playable:
    """People write tables too, so those are read leniently."""
    if space is None or not {"arms", "function", "fallback", "base", "onnx"}.isdisjoint(document):
        policy = policy_as_written(space, dict(document), functions)
        if isinstance(policy, Portfolio) and not policy.is_distribution:
            raise InputError("its weights are not a distribution. Restore the file.")
        return policy
    if "steps" not in document:
        return _tables_from_document(space, document, source)
    steps = []
    for step, tables in enumerate(validate(StepsSchema, document).steps):
        with located(f"step {step}"):
            steps.append(_tables_from_document(space, tables, source))
    return StepPolicy(tuple(steps))


def policy_from_csv(space: Space | None, path: Path) -> Tables:
    if space is None:
        raise InputError(NO_STATES)
    rows = csv_rows(path, PAIR, "probability", optional=["table", "step"])
    by_step = defaultdict(list)
    for row, step in enumerate(rows.names.pop("step", ())):
        by_step[step].append(row)
    if not by_step:
        return _policy_from_table(space, rows, str(path))
    steps = [str(step) for step in range(len(by_step))]
    if set(by_step) != set(steps):
        raise InputError("its steps must count from 0, with none left out. Correct the `step` column.")
    return StepPolicy(tuple(_policy_from_table(space, rows.select(by_step[step]), str(path)) for step in steps))


def _policy_from_table(space: Space, rows: Rows, source: str) -> Policy:
    tables = [name.casefold() for name in rows.names.pop("table", ["before"] * len(rows.numbers))]
    for row, name in enumerate(tables):
        if name not in ("before", "after"):
            raise InputError(f"{rows.where(row)}: the table is {name!r}. Write `before` or `after`.")
    before = rows.select([row for row, name in enumerate(tables) if name == "before"])
    after = rows.select([row for row, name in enumerate(tables) if name == "after"])
    return policy_from_rows(space, before, after, source)


def policy_arrays(policy: Playable | None) -> list[list[float]] | None:
    """The two tables by pair, as checkpoints keep them: bit for bit, with nothing renormalised on reading."""
    return [policy.before.tolist(), policy.after.tolist()] if isinstance(policy, Policy) else None


def policy_from_arrays(space: Space, tables: list[list[float]] | None) -> Policy | None:
    return None if tables is None else Policy(space, *np.array(tables, dtype=float)).checked(space)


def require_policy_format(path: PathLike | None) -> None:
    require_format(path, "a policy", (*JSON, *TEXT_TABLES))


def save_policy(policy: Playable, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a policy as JSON or as a table. Nothing is rounded.

    Args:
        policy: A policy of any kind.
        path: The file to write: a table if it ends in `.csv`, `.tsv` or `.txt`, and otherwise JSON.
        overwrite: Whether an existing file may be replaced.

    Raises:
        InputError: The file exists and `overwrite` is false, it cannot be written, or its suffix names another
            format.
    """
    refuse_existing(path, overwrite=overwrite)
    require_policy_format(path)
    if not isinstance(policy, Playable):
        raise InputError("`save_policy` takes a policy itself. Give a result's `policy`.")
    document = (policy.normalised() if isinstance(policy, Portfolio) else policy).document()
    as_table = is_csv(path) and format_suffix(path) not in JSON
    if as_table and not isinstance(policy, Tables):
        raise InputError(
            f"{path}: {policy.describe()} is not one table, so it is written as JSON. End the name with .json."
        )
    if as_table and isinstance(policy, StepPolicy):
        steps = enumerate(document["steps"])
        rows = [[step, table, *row] for step, tables in steps for table in tables for row in tables[table]]
        write_csv(path, ["step", "table", *PAIR, "probability"], rows)
    elif as_table:
        rows = [[table, *row] for table in ("before", "after") for row in document[table]]
        write_csv(path, ["table", *PAIR, "probability"], rows)
    else:
        write_json(path, document)
