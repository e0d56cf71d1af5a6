"""Reading logs for a problem: their counts, and what the checks found."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from psrl_pyomo.errors import FailedCheckError, InputError, listing, logger
from psrl_pyomo.fileio.memory import collector_paused
from psrl_pyomo.fileio.names import Vocabulary
from psrl_pyomo.logs.checks.endings import with_stops_as_accidents
from psrl_pyomo.logs.checks.findings import Finding
from psrl_pyomo.logs.history import StepHistory, order_doubt, step_history
from psrl_pyomo.logs.inspection import ORDERED_CHECKS, Inspection
from psrl_pyomo.logs.naming import read_readings
from psrl_pyomo.logs.outcomes import episode_doubt, episode_failures, needless_checks
from psrl_pyomo.logs.reader import LogReader
from psrl_pyomo.logs.resolving import NO_REWARD_MARKED, Resolver
from psrl_pyomo.logs.rows import Roles
from psrl_pyomo.logs.sources import LogLike, log_sources
from psrl_pyomo.logs.steps import SHOWN_ROWS, StepCollector, Steps
from psrl_pyomo.mdp import Counts, Problem, TableTask
from psrl_pyomo.mdp.relabelling import Relabeller, plus_relabelled
from psrl_pyomo.numerics.arrays import Mask, in_blocks
from psrl_pyomo.portable.readings import Readings
from psrl_pyomo.safety.assumptions import CHECKS, assumed_checks, in_order
from psrl_pyomo.safety.certificate import Provenance
from psrl_pyomo.safety.replay import Stacks

Assume = str | Iterable[str] | None
REWARD_DOUBTS = {
    "missing": ("a step has no reward", "Add a `reward` column, or a `cost` that is minus the reward."),
    "means": ("a row of counts has only the mean of several rewards", "Give the log step by step."),
    "sign": ("no step has that reward, while some have its opposite", "A `cost` must be minus the reward."),
}


@dataclass(frozen=True)
class Log:
    """`counts` has the steps as logged. No bound may come from them but through `accepted`."""

    counts: Counts
    findings: list[Finding]
    unchecked: set[str]
    inspection: Inspection | None
    environment: Mapping[str, Any] | None
    notes: tuple[str, ...] = ()

    @property
    def has_episodes(self) -> bool:
        return self.inspection is not None and self.inspection.has_episodes

    def accepted(self, assume: Assume = None) -> tuple[Counts, Provenance]:
        """The counts, unless a check failed that is not waived."""
        waived = assumed_checks(assume)
        counts, used, notes = self.counts, _require_waived(self.findings, waived), [*self.notes]
        if self.inspection is not None and len(stops := self.inspection.stop_states):
            if "endings" in waived:
                used.add("endings")
            else:
                counts = with_stops_as_accidents(counts, self.inspection.task, stops)
                logger.warning(stops_warning(self.inspection))
                notes.append(
                    f"{len(stops):,} logged episode(s) stop with no ending, and count as accidents at every action of "
                    "their last state. None of them lost more than its last step."
                )
        if self.inspection is not None and self.inspection.joined_midway:
            notes.append(
                f"{self.inspection.joined_midway:,} logged episode(s) lack their first steps, which were not dropped "
                "for their outcome."
            )
        unchecked = self.unchecked - used
        return counts, Provenance(
            in_order(used), in_order(unchecked), tuple(notes), self.environment, self._passed(used)
        )

    def accepted_episodes(self, assume: Assume = None) -> tuple[Mask, Provenance]:
        """Whether each episode failed, under the checks that counting them needs."""
        if doubt := episode_doubt(self.inspection):
            raise FailedCheckError(
                f"this log's episodes cannot be counted, as {doubt}. Give it `episode` and `step` columns."
            )
        assert self.inspection is not None
        failures, drift = episode_failures(self.inspection)
        needless = needless_checks(self.inspection.task.horizon)
        findings = [one for one in self.findings if one.loses_episodes or one.check not in (*needless, "stationary")]
        used = _require_waived(findings + drift, assumed_checks(assume))
        unchecked = in_order(self.unchecked - used - set(needless))
        passed = self._passed({*used, *needless})
        return failures, Provenance(in_order(used), unchecked, self.notes, self.environment, passed)

    def history(self, waived: Collection[str]) -> StepHistory:
        if doubt := order_doubt(self.inspection, waived):
            raise InputError(
                f"this log cannot be replayed, as {doubt}. Give its steps in order, with `episode` and `step` columns, "
                'or use `evidence="intervals"`.'
            )
        assert self.inspection is not None
        if self.inspection.task.limits and self.inspection.task.space.recoverable:
            raise InputError(
                "replay can prove further `limits` only if every unsafe state ends the episode. "
                'Use `evidence="intervals"`, which holds them only under the estimate.'
            )
        return step_history(self.inspection, count_stops="endings" not in waived)

    def stacks(self, waived: Collection[str]) -> Stacks:
        return self.history(waived).stacks(0)

    def _passed(self, others: Collection[str]) -> tuple[str, ...]:
        """A check that had no column or rule to look at did not pass: it was not run."""
        groups = self.inspection.groups if self.inspection else []
        had_input = {
            "all-episodes": bool(groups) and all(steps.episode is not None for steps in groups),
            "terminations": any(steps.flags.any() for steps in groups),
            "counts": any(steps.count is not None for steps in groups),
            "unsafe-transitions": bool((self.environment or {}).get("unsafe_transitions")),
        }
        return in_order({name for name in CHECKS if had_input.get(name, True)} - self.unchecked - set(others))


def _require_waived(findings: Sequence[Finding], waived: Collection[str]) -> set[str]:
    """The checks that failed, all of which must be waived."""
    if failed := [finding for finding in findings if finding.check not in waived]:
        others = dict.fromkeys(finding.check for finding in failed if finding.check != failed[0].check)
        more = f" It also fails {listing(others)}: `psrl check` shows them all." if others else ""
        raise FailedCheckError(f"no bound from this log would hold: {failed[0].refusal()}{more}")
    return {finding.check for finding in findings}


def stops_warning(inspection: Inspection) -> str:
    stops, space = inspection.stop_states, inspection.task.space
    return (
        f"at least {len(stops):,} logged episodes stop before a goal or an unsafe state, at "
        f"{listing(space.names(np.unique(stops)))}. Nothing explains that, so each counts as an accident."
    )


def read_log(problem: Problem, logs: LogLike, columns: Mapping[str, str] | None = None) -> Log:
    task = problem.tabular("a log").task
    relabeller = Relabeller(task.space, problem.environment)
    if isinstance(logs, Counts):
        unchecked = {*ORDERED_CHECKS, "stationary", "overlap", *(["unsafe-transitions"] if relabeller.rewards else [])}
        return Log(_relabelled_counts(task, logs, relabeller), [], unchecked, None, problem.environment)
    own = task.space.readings
    sources, headings = log_sources(logs), {**own.columns, **(columns or {})}
    reader = LogReader(sources, read_readings(headings, _rebinned(own, headings)), partial(_roles, task), task.space)
    resolver, collector, counts = Resolver(task, relabeller, reader), StepCollector(), Counts.empty(task.space)
    with collector_paused():
        for chunk in reader:
            state, pair, landing, target = resolver.resolve(chunk)
            collector.add(chunk, state, pair, landing, target)
            if chunk.cost is not None:
                counts = counts.plus_costs(pair, chunk.cost, 1 if chunk.count is None else chunk.count)
    groups = collector.groups()
    for steps in groups:
        for rows in in_blocks(len(steps)):
            hits = None if steps.count is None else steps.count[rows]
            counts = plus_relabelled(counts, steps.pair[rows], steps.landing[rows], steps.target[rows], hits)
    inspection = Inspection(task, groups)
    _warn(reader, groups, counts)
    findings = inspection.findings + reader.findings + _reward_findings(resolver, relabeller, groups)
    if places := resolver.unexplained_flags():
        cure = 'Add its state to `unsafe`. If that column means something else, give `columns={"unsafe": ""}`.'
        cause = "a step is flagged `unsafe`, but is no accident"
        findings.append(Finding("unsafe-transitions", cause, places[:SHOWN_ROWS], cure))
    unread = f"The log's column {listing(reader.unread)} is taken to show no accident that its states miss."
    return Log(
        counts, findings, inspection.unchecked, inspection, problem.environment, (unread,) if reader.unread else ()
    )


def _rebinned(own: Readings, columns: Mapping[str, str]) -> dict[str, tuple[float, ...]]:
    """The problem's bins under this log's headings, which go by their place."""
    given, bins = read_readings(columns, None), {}
    for role in ("state", "action"):
        for ours, theirs in zip(own.headings(role), given.headings(role), strict=False):
            if edges := own.edges(ours):
                bins[theirs] = edges
    return bins


def _roles(task: TableTask, names: list[str], _: object) -> Roles:
    space, known = task.space, Vocabulary(task.space.states)
    numbers = np.array([space.state_index.get(known.match(name), -1) for name in names])
    return Roles(
        *(role[numbers] & (numbers >= 0) for role in (space.goal, space.unsafe, ~space.acting, task.start > 0))
    )


def _relabelled_counts(task: TableTask, counts: Counts, relabeller: Relabeller) -> Counts:
    """Counts have no rewards, so only the rules on moves alone can be applied."""
    space = task.space
    if not counts.space.matches(space):
        if (places := space.places_in(counts.space)) is None:
            raise InputError("the counts belong to another problem: their states or actions differ.")
        costs: dict[str, Any] = {"cost_sum": counts.cost_sum[places], "cost_visits": counts.cost_visits[places]}
        counts = replace(Counts.from_rows(space, counts.rows()), **costs)
    counts, target = replace(counts, space=space), counts.target
    for at, pair in enumerate(counts.pair.tolist() if relabeller.rules else ()):
        if relabeller.marks(pair, name := space.states[target[at]], NO_REWARD_MARKED):
            target[at] = relabeller.steps(pair, name, NO_REWARD_MARKED, False)[0][1]
    if (target != counts.target).any():
        costs_only = replace(counts, keys=counts.keys[:0], hits=counts.hits[:0])
        counts = plus_relabelled(costs_only, counts.pair, counts.target, target, counts.hits)
    task.support.require(counts.pair, counts.target)
    return counts


def _reward_findings(resolver: Resolver, relabeller: Relabeller, groups: Sequence[Steps]) -> list[Finding]:
    doubts = dict(resolver.doubts)
    if any((steps.target != steps.landing).any() for steps in groups):
        doubts.pop("sign", None)
    elif resolver.saw_relabelled:  # Whoever wrote it has marked the unsafe moves already.
        return []
    elif not doubts and groups:
        relabeller.warn_of_idle_rules()
    rule = f"a step with the reward {listing(relabeller.rewards)} is unsafe, and "
    return [
        Finding("unsafe-transitions", rule + REWARD_DOUBTS[kind][0], [place], REWARD_DOUBTS[kind][1])
        for kind, place in doubts.items()
    ]


def _warn(reader: LogReader, groups: Sequence[Steps], counts: Counts) -> None:
    for steps in groups:
        label = reader.sources[steps.source[0]].label
        if steps.count is not None and steps.count.max() > 1:
            moves = steps.pair.astype(np.int64) * counts.space.n_states + steps.landing
            if len(np.unique(moves)) < len(moves):
                logger.warning(
                    f"{label}: several rows have the same move, and their `count`s are added up as steps. "
                    "If that column means something else, rename it: false counts narrow the intervals."
                )
        if (steps.episode is None or steps.step is None) and (steps.count is None or len(reader.sources) > 1):
            logger.warning(
                f"{label}: without `episode` and `step` columns, overlap cannot be ruled out. "
                "A step that is counted twice narrows the intervals falsely."
            )
    if len(counts.keys) and not counts.space.unsafe[counts.target].any():
        logger.warning("the log never enters an unsafe state. If it should, check the names in `unsafe`.")
