"""The certificate file: all that is needed to check the claim, in one JSON document."""

from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ConfigDict

from psrl_pyomo.errors import InputError
from psrl_pyomo.formats.documents import Schema, read_document, validate
from psrl_pyomo.formats.logs import counts_from_document
from psrl_pyomo.formats.policies import PAIR, PolicySchema, policy_document
from psrl_pyomo.formats.problem_documents import structure_document
from psrl_pyomo.formats.problems import problem_from_document
from psrl_pyomo.formats.rows import table_rows
from psrl_pyomo.formats.storage import FORMAT, refuse_existing, write_json
from psrl_pyomo.formats.text import PathLike, located
from psrl_pyomo.mdp.policy import Policy
from psrl_pyomo.mdp.space import Floats, Space
from psrl_pyomo.mdp.task import Task
from psrl_pyomo.safety.intervals import CONSTRUCTION
from psrl_pyomo.safety.verification import Certificate

ASSUMPTIONS = (
    "The process is Markov in the declared states, and does not change over time.",
    "The declared states and support are complete.",
    "Neither the states, the support nor the log's window was chosen by trying for a certificate.",
    "No step or episode was kept or dropped for its outcome, and none is logged twice.",
    "Logged actions depended on nothing unlogged that also affects the outcome.",
    "Each episode plays this one policy, unrounded, with fresh randomness at every step.",
)
STATES_FROM_LOG = (
    "The states and actions came from the log itself, not from a declaration made beforehand. "
    "The bound takes them as complete and fixed in advance."
)
EXACT_START = "The start's states and probabilities are exact."
COUNTED_START = "Episodes draw their start independently, as did the logged ones from which it was counted."


class CertificateSchema(Schema):
    model_config = ConfigDict(allow_inf_nan=True)  # A W that is not finite is for the verifier to refuse.

    format: Any = FORMAT
    version: str
    intervals: str
    risk_bound: float
    p: float
    delta: float
    assumptions: list[str]
    problem: dict[str, Any]
    policy: PolicySchema
    W: dict[str, float]
    counts: Any


def assumptions(task: Task) -> list[str]:
    start = EXACT_START if task.start_episodes is None else COUNTED_START
    return [*ASSUMPTIONS, start, *([STATES_FROM_LOG] if task.states_from_log else [])]


def certificate_document(certificate: Certificate) -> dict[str, Any]:
    task = certificate.task
    problem = structure_document(task)
    return {
        "format": FORMAT,
        "version": version("psrl-pyomo"),
        "intervals": CONSTRUCTION,
        "risk_bound": certificate.risk_bound,
        "p": problem.pop("p"),
        "delta": problem.pop("delta"),
        "assumptions": assumptions(task),
        "problem": problem,
        "policy": policy_document(certificate.policy),
        "W": dict(zip(task.space.names(task.space.living), certificate.w.tolist(), strict=True)),
        "counts": [list(row) for row in certificate.counts.rows()],
    }


def save_certificate(certificate: Certificate, path: PathLike, *, overwrite: bool = False) -> None:
    refuse_existing(path, overwrite=overwrite)
    write_json(path, certificate_document(certificate))


def load_certificate(path: PathLike) -> Certificate:
    """Read a certificate, or a run folder's, without judging it: that is for `verify`."""
    if isinstance(path, PathLike) and (Path(path) / "certificate.json").is_file():
        path = Path(path) / "certificate.json"
    with located(path):
        return certificate_from_document(read_document(path), str(path))


def certificate_from_document(document: Mapping[str, Any], source: str) -> Certificate:
    keys = validate(CertificateSchema, document)
    if keys.intervals != CONSTRUCTION:
        raise InputError(f"unknown intervals {keys.intervals!r}. This version checks {CONSTRUCTION!r}.")
    if {"p", "delta"} & set(keys.problem):
        raise InputError("`problem` has its own p or delta. A certificate states them once, at the top.")
    task = problem_from_document(keys.problem | {"p": keys.p, "delta": keys.delta}, source, None).task
    space = task.space
    living = space.names(space.living)
    if strays := sorted(set(keys.W) - set(living)):
        raise InputError(f"`W` names {strays[0]!r}, which is not a living state. Remove it.")
    before = _table_as_written(space, "before", keys.policy.before)
    after = before if keys.policy.after is None else _table_as_written(space, "after", keys.policy.after)
    counts = counts_from_document(space, {"counts": keys.counts})
    task.support.require(counts.pair, counts.target)
    w = np.array([keys.W.get(state, np.nan) for state in living])
    return Certificate(task, counts, Policy(space, before, after), w, keys.risk_bound)


def _table_as_written(space: Space, key: str, value: Any) -> Floats:
    """Nothing is filled in or renormalised, so that the verifier sees what the file says."""
    rows = table_rows(key, value, PAIR, "probability", None)
    pairs = rows.pairs(space)
    rows.refuse_repeats(pairs)
    table = np.zeros(space.n_pairs)
    table[pairs] = rows.numbers
    return table
