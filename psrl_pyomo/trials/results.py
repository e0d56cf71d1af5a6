"""What a series of trials has shown, with its certificate if it has earned one."""

from dataclasses import replace

from psrl_pyomo.errors import logger
from psrl_pyomo.formats.certificates.matching import refutation
from psrl_pyomo.formats.functions import is_python_only, problem_sources
from psrl_pyomo.mdp import SystemTask
from psrl_pyomo.runs.binding import described_environment
from psrl_pyomo.safety.assumptions import time_limit_assumption
from psrl_pyomo.safety.certificate import Certificate, Provenance
from psrl_pyomo.safety.evidence import verify_certificate
from psrl_pyomo.safety.trials import Stop, TrialsCertificate
from psrl_pyomo.safety.watch import fate_words
from psrl_pyomo.trials.rig import UNSAFE
from psrl_pyomo.trials.series import NO_DRAWS, Series
from psrl_pyomo.trials.subject import Subject

SAMPLED = "`predict` is called with deterministic=False, its default. The bound is not about its deterministic actions."
FROM_PYTHON = "The policy was given from Python, so no file pins down its code or its weights."
UNJUDGED = (
    "nothing judged the steps. Give each step's info an `unsafe` or a `cost`, or name an `unsafe` function that "
    "returns False, and not None, for a safe step"
)


def policy_notes(subject: Subject) -> list[str]:
    notes = set()
    for function in subject.policy.functions:
        if function.agent.samples:
            logger.warning(f"{SAMPLED} To certify those, give a function that asks for them.")
            notes.add(SAMPLED)
        if is_python_only(function.reference):
            notes.add(FROM_PYTHON)
    return sorted(notes)


def certificate_or_reason(series: Series, subject: Subject, seed: int, live: bool) -> Certificate | str:
    count, task, problem = series.count, series.task, subject.problem
    if count.stop is not Stop.PROVED:
        return _reason(series)
    notes = sorted(series.notes) + [NO_DRAWS] * (not series.varies)
    if isinstance(task, SystemTask) and task.horizon is None and task.system is not None:
        steps = min(filter(None, [task.system.time_limit, series.truncated_at]), default=None)
        if steps:
            notes.append(time_limit_assumption(steps))
        if steps and steps < (problem.environment or {}).get("time_limit", 0):
            logger.warning(
                f"the environment truncates after {steps:,} steps, so the bound stops short of `time_limit`."
            )
    provenance = Provenance(
        waived=tuple(series.waived),
        notes=tuple(notes),
        environment=described_environment(problem) if live else None,
        sources=problem_sources(problem),
        reads=series.reads | subject.reads,
        endings=dict(series.endings),
        versions=task.system.versions if isinstance(task, SystemTask) and task.system else {},
    )
    bound, *further = count.bounds()
    found = TrialsCertificate.of(
        task,
        subject.policy,
        bound,
        episodes=count.episodes,
        failures=tuple(count.failures.tolist()),
        accidents=int(count.hits[0]),
        mean_cost=series.cost.mean if series.cost.size else None,
        seed=seed,
    )
    found = replace(found, provenance=provenance, limit_bounds=tuple(further))
    return verify_certificate(found).reason or refutation(found, problem) or found


def _reason(series: Series) -> str:
    count, name = series.count, series.count.culprit
    column, p = list(count.limits).index(name), count.limits[name]
    if count.stop is Stop.REFUTED:
        fate = fate_words(name)
        return f"{count.hits[column]:,} of {count.episodes:,} episodes {fate}, which refutes the limit of {p:g}"
    if count.stop is Stop.LOST:
        cause = next((one.cause for one in series.failures if one.cause != UNSAFE), "see `failures`")
        lost = count.failures[column] - count.hits[column]
        seen = f"{lost:,} of {count.episodes:,} episodes failed with no accident seen"
        return f"{seen}, which is too many for the limit of {p:g}. The first: {cause}"
    if count.stop is Stop.WORSENING:
        return "of late, episodes fail more often than p allows, so the system or the policy may be changing"
    return f"{count.episodes:,} episodes have not settled it" if count.judged else UNJUDGED
