"""Reading a problem from a file, a shipped name or a document."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from psrl_pyomo.errors import InputError, logger, progress, suggestion
from psrl_pyomo.fileio.datasets import is_frame
from psrl_pyomo.fileio.documents import read_document, validate
from psrl_pyomo.fileio.kinds import AS_PROBLEM, TABLES, naming_kind
from psrl_pyomo.fileio.memory import collector_paused
from psrl_pyomo.fileio.numbers import FINE_GAP, FLOAT_GAP, as_distributions, parse_number
from psrl_pyomo.fileio.text import PathLike, located
from psrl_pyomo.formats.families import FAMILIES, family_member
from psrl_pyomo.formats.functions import is_python_only, is_reference
from psrl_pyomo.formats.inputs import Given, read_policy, unwrap, vouched_for
from psrl_pyomo.formats.policies import PAIR, policy_from_rows
from psrl_pyomo.formats.problem_schema import BudgetSchema, LimitSchema, ProblemSchema, SystemSchema
from psrl_pyomo.formats.problem_states import MOVE, declare_unsafe_moves, declared_space, start_names, transition_rows
from psrl_pyomo.formats.rows import Rows, table_rows
from psrl_pyomo.formats.searches import read_search
from psrl_pyomo.logs.reader import read_readings
from psrl_pyomo.mdp import (
    Budget,
    Kernel,
    Limit,
    Playable,
    Problem,
    Space,
    Support,
    SystemTask,
    TableTask,
    UserFunctions,
)
from psrl_pyomo.mdp.baseline import with_safe_baseline
from psrl_pyomo.mdp.evaluation import GAP_SHARE
from psrl_pyomo.mdp.relabelling import UNSAFE_END
from psrl_pyomo.mdp.task import SafeActions
from psrl_pyomo.numerics.arrays import Floats, Ints, sum_by
from psrl_pyomo.numerics.graphs import reachable

SHIPPED = Path(__file__).parent.parent / "data" / "problems"
EVEN_GAP_SHARE = 0.05  # Equal shares such as 0.333 are plainly 1/3, unless one gap alone is this share of p.
ProblemLike = Problem | PathLike | Mapping[str, Any]


def shipped_problems() -> list[str]:
    return sorted([*FAMILIES, *(path.stem for path in SHIPPED.iterdir() if path.suffix in (".json", ".toml"))])


def is_shipped_problem(name: str) -> bool:
    return name in shipped_problems() or name.partition(":")[0] in FAMILIES


def load_problem(source: ProblemLike) -> Problem:
    """Read and check a problem.

    Args:
        source: The path of a JSON or TOML file, a shipped problem's name such as "paper" or "streaming:20", a dict with
            a file's keys, or a `Problem`.

    Returns:
        The `Problem`. One that was passed in is returned as it is.

    Raises:
        InputError: There is no such file or shipped problem, or its content is invalid.
    """
    if isinstance(source, Problem):
        return source
    if isinstance(source, Mapping):
        return problem_from_document(source, "the problem", Path())
    if not isinstance(source, str | Path):
        raise InputError(f"expected a problem, a path or a dict, not a {type(source).__name__}.")
    path = Path(source)
    if not path.is_file() and is_shipped_problem(str(source)):
        if (member := family_member(str(source))) is not None:
            return problem_from_document(member, str(source), None)
        path = SHIPPED / f"{source}.json"
        if not path.exists():
            source = path = path.with_suffix(".toml")  # Its functions are found beside it.
    elif not path.exists():
        raise InputError(
            f"{source}: no such file. Give a path, or one of the shipped problems: "
            f"{', '.join(shipped_problems())}.{suggestion(str(source), shipped_problems())}"
        )
    with collector_paused():
        progress.info("reading %s", source)
        with naming_kind(path, TABLES):
            document = {"name": path.name.split(".")[0] or "problem", **read_document(path)}
            if "jani-version" in document:
                raise InputError(f"{path}: this is a JANI model. {AS_PROBLEM}")
        return problem_from_document(document, str(source), path.parent)


def problem_from_document(
    document: Mapping[str, Any], source: str, folder: Path | None, vouched: Collection[str] = ()
) -> Problem:
    """Build and check a problem. `vouched` has what `import` was told to assume of its names."""
    with located(source):
        if "environment" in document and not {"start", "goal", "actions", "transitions"} & set(document):
            return _system_problem(validate(SystemSchema, document), source, folder)
        keys = validate(ProblemSchema, document)
        functions = UserFunctions(candidates=_candidates(keys))
        if is_reference(keys.baseline):
            functions = replace(functions, baseline=keys.baseline)
            keys.baseline = None
        moves = None
        if keys.transitions is not None:
            moves = transition_rows(keys, source, folder)
        elif keys.actions is None:
            raise InputError("neither `transitions` nor `actions` is given. Add one of them.")
        else:
            declare_unsafe_moves(keys)
        space = replace(
            declared_space(keys, moves, vouched), readings=read_readings(keys.columns, keys.bins, keys.ignore)
        )
        pairs = np.zeros(0, dtype=np.int64) if moves is None else moves.pairs(space)
        costs = None if keys.costs is None else _costs(space, keys.costs, folder)
        if costs is None and moves is not None and moves.costs is not None:
            costs = sum_by(pairs, moves.numbers * moves.costs, space.n_pairs)
        task = TableTask(
            name=keys.name or "problem",
            space=space,
            start=_start(space, keys.start, keys.p, source),
            p=keys.p,
            support=_support(space, keys.support, folder),
            costs=costs,
            t_max=keys.t_max,
            delta=keys.delta,
            eta=keys.eta,
            baseline_risk=keys.baseline_risk,
            states_from_log=keys.states_from_log,
            start_episodes=keys.start_episodes,
            unknown_starts=keys.unknown_starts,
            limits=tuple(_limit(space, limit, keys) for limit in keys.limits),
            budgets=tuple(_budget(space, budget, folder) for budget in keys.budgets),
            horizon=keys.horizon,
            discount=keys.discount,
            accident_cost=keys.accident_cost,
        )
        if moves is not None and keys.start_episodes is not None:
            logger.warning(f"{source}: exact risks take the start as written. Only certificates use `start_episodes`.")
        baseline = _given_baseline(keys.baseline, folder)
        task = _with_baseline(task, keys, baseline, source, folder)
        problem = Problem(
            task=task,
            dynamics=None if moves is None else _dynamics(task, moves, pairs, source),
            environment=None if keys.environment is None else keys.environment.model_dump(exclude_none=True),
            grid=None if keys.grid is None else tuple(keys.grid),
            source=source,
            vouched_p=keys.baseline_p,
            depends=tuple(keys.depends),
            functions=None if functions == UserFunctions() else functions,
            closed_gaps=None if moves is None else _closed_gaps(task, moves, pairs, keys.closed_gaps),
        )
        return problem if baseline is None else vouched_for(problem, baseline)


def _system_problem(keys: SystemSchema, source: str, folder: Path | None) -> Problem:
    baseline = _given_baseline(keys.baseline, folder)
    named = [("functions", one) for one in keys.functions]
    if baseline is None and keys.baseline is not None:
        named.append(("baseline", keys.baseline))
    if keys.unsafe is not None:
        named.append(("unsafe", keys.unsafe))
    named += [(f"search.{key}", one) for key in ("controller", "trainer") if (one := getattr(keys.search, key))]
    for key, value in named:
        if not is_reference(value) and not is_python_only(value):
            raise InputError(f"`{key}` is {value!r:.60}. With no list of states, it names a function, as FILE.py:NAME.")
    if keys.environment.unsafe_transitions:
        raise InputError("`unsafe_transitions` needs a list of states. Name a function under `unsafe` instead.")
    cells = (keys.cells,) if isinstance(keys.cells, int) else tuple(keys.cells or ())
    policy = keys.baseline if baseline is None else baseline.policy
    problem: Problem = Problem(
        SystemTask(
            keys.name or "problem",
            keys.p,
            delta=keys.delta,
            horizon=keys.horizon,
            discount=keys.discount,
            accident_cost=keys.accident_cost,
        ),
        environment=keys.environment.model_dump(exclude_none=True),
        source=source,
        vouched_p=keys.baseline_p,
        depends=tuple(keys.depends),
        functions=UserFunctions(
            policy,
            keys.unsafe,
            _candidates(keys),
            cells or None,
            tuple(keys.functions),
            read_search(keys),
            keys.termination,
        ),
    )
    return problem if baseline is None else vouched_for(problem, baseline)


def _given_baseline(value: Any, folder: Path | None) -> Given | None:
    """None for a function, and for rows."""
    if isinstance(value, PathLike) and folder is not None and not is_reference(value):
        path = folder / value
        return unwrap(path) if path.is_dir() or ".json" in path.suffixes else None
    is_policy = isinstance(value, Playable | Mapping) or (not is_frame(value) and hasattr(value, "policy"))
    return unwrap(value) if is_policy else None


def _candidates(keys: ProblemSchema | SystemSchema) -> tuple[Any, ...]:
    """A file is read only when a learner needs it."""
    return tuple(one if isinstance(one, PathLike) else unwrap(one).policy for one in keys.candidates)


def _start(space: Space, start: Any, p: float, source: str) -> Floats:
    names = start_names(start)
    with located("`start`"):
        if len(set(names)) < len(names):
            raise InputError("a state is listed twice. List each once.")
        shares = [parse_number(share) for share in start.values()] if isinstance(start, Mapping) else [1.0]
        vector = np.zeros(space.n_states)
        vector[[space.state(space.state_name(name)) for name in names]] = as_distributions(
            np.zeros(len(names), dtype=np.int64), np.array(shares), 1, lambda _: "the start", source
        )
        if 1 - sum(shares) > max(_harmless_gap(p, min(shares) == max(shares)), FLOAT_GAP):
            raise InputError(
                f"its probabilities sum to {sum(shares):.12g}, and that gap matters beside p. Correct them."
            )
    return vector


def _support(space: Space, value: Any, folder: Path | None) -> Support:
    rows = table_rows("support", [] if value is None else value, MOVE, None, folder)
    return Support.build(space, list(zip(rows.pairs(space).tolist(), rows.targets(space).tolist(), strict=True)))


def _costs(space: Space, value: Any, folder: Path | None) -> Floats:
    rows = table_rows("costs", value, PAIR, "cost", folder)
    if not (goals := set(space.names(space.goal))).isdisjoint(rows.names["state"]):
        # A cost of 0 at a goal comes with absorbing tables, and says nothing. Any other is an error below.
        cells = enumerate(zip(rows.names["state"], rows.numbers, strict=True))
        rows = rows.select([row for row, (state, cost) in cells if cost or state not in goals])
    pairs = rows.pairs(space)
    rows.refuse_repeats(pairs)
    costs = np.zeros(space.n_pairs)
    costs[pairs] = rows.numbers
    return costs


def _limit(space: Space, keys: LimitSchema, problem: ProblemSchema) -> Limit:
    """Read a limit. An unsafe move into a goal ends in `unsafe@end`, so that counts too if the goal may be its own."""
    with located(f"the limit {keys.name!r}"):
        states = [space.state(space.state_name(name)) for name in keys.states]
        goals = [space.states[state] for state in states if space.goal[state]]
        rules = problem.environment.unsafe_transitions if problem.environment else []
        if goals and UNSAFE_END in space.state_index and any(rule.next_state in (None, *goals) for rule in rules):
            states.append(space.state(UNSAFE_END))
        return Limit(keys.name, np.isin(np.arange(space.n_states), states), keys.p)


def _budget(space: Space, keys: BudgetSchema, folder: Path | None) -> Budget:
    with located(f"the budget {keys.name!r}"):
        return Budget(keys.name, _costs(space, keys.costs, folder), keys.limit)


def _dynamics(task: TableTask, moves: Rows, pairs: Ints, source: str) -> Kernel:
    space = task.space
    targets = moves.targets(space)
    whole = np.abs(sum_by(pairs, moves.numbers, space.n_pairs) - 1) <= FINE_GAP  # Then rows for one successor add up.
    moves.refuse_repeats(pairs * space.n_states + targets, whole[pairs])

    def describe(pair: int) -> str:
        state, action = space.pairs[pair]
        first = f" ({moves.where(int(np.argmax(pairs == pair)))})" if pair in pairs else ""
        return f"state {state!r}, action {action!r}{first}"

    if len(absent := np.flatnonzero(np.bincount(pairs, minlength=space.n_pairs) == 0)):
        raise InputError(f"{describe(int(absent[0]))} has no transitions. Add them, or drop the action.")
    probabilities = as_distributions(pairs, moves.numbers, space.n_pairs, describe, source)
    kernel = Kernel.build(space, pairs, targets, probabilities)
    task.support.require(kernel.pair, kernel.target)
    if not reachable(space.pair_state[kernel.pair], kernel.target, task.start > 0)[space.unsafe].any():
        logger.warning(
            f"{source}: no unsafe state can be reached, so every policy has risk 0. Check the names in "
            "`unsafe`. If the hazard is a move and not a place, mark the transition as unsafe."
        )
    return kernel


def _harmless_gap(p: float, even: bool) -> float:
    return p * (EVEN_GAP_SHARE if even else GAP_SHARE)


def _closed_gaps(task: TableTask, moves: Rows, pairs: Ints, stored: Any) -> Floats | None:
    space = task.space
    gaps, largest = 1 - sum_by(pairs, moves.numbers, space.n_pairs), np.zeros(space.n_pairs)
    if stored is None and not (gaps > FLOAT_GAP).any():
        return None
    np.maximum.at(largest, pairs, moves.numbers)
    uneven = sum_by(pairs, (moves.numbers > 0) & (moves.numbers < largest[pairs]), space.n_pairs) > 0
    gaps[(gaps <= FLOAT_GAP) | (~uneven & (largest <= 0.5) & (gaps <= _harmless_gap(task.p, even=True)))] = 0
    earlier = table_rows("closed_gaps", stored or [], PAIR, "gap", None)
    gaps[earlier.pairs(space)] += np.abs(earlier.numbers)
    return gaps if gaps.any() else None


def _with_baseline(
    task: TableTask, keys: ProblemSchema, given: Given | None, source: str, folder: Path | None
) -> TableTask:
    recipe = [key for key in ("safe_actions", "proxy", "safe_action_risk", "mixing") if getattr(keys, key) is not None]
    if keys.baseline is not None and recipe:
        raise InputError(f"both `baseline` and `{recipe[0]}` are given. Keep one way to state the baseline.")
    if given is not None:
        with located("`baseline`"):
            return replace(task, baseline=read_policy(given, Problem(task)))
    if keys.baseline is not None:
        rows = table_rows("baseline", keys.baseline, PAIR, "probability", folder)
        with located("`baseline`"):
            return replace(task, baseline=policy_from_rows(task.space, rows, None, source))
    if not recipe:
        return task
    proxy = None if keys.proxy is None else tuple(keys.proxy)
    with located(f"`{recipe[0]}`"):
        actions = SafeActions(keys.safe_actions or {}, proxy, keys.safe_action_risk or 0.0, keys.mixing)
        return with_safe_baseline(task, actions)
