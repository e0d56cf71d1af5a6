"""A `Provenance` as keys of a stored document. Format 1 first came without them."""

from collections.abc import Mapping
from typing import Any

from psrl_pyomo.fileio import strict
from psrl_pyomo.safety.assumptions import BY_IGNORING, CHECKS
from psrl_pyomo.safety.certificate import Provenance

PROVENANCE_KEYS = (
    "waived",
    "unchecked",
    "notes",
    "environment",
    "passed",
    "whole_delta",
    "sources",
    "reads",
    "ignored",
    "endings",
    "versions",
)
BEFORE_THE_CHECKS = tuple(name for name in CHECKS if name not in ("all-episodes", *BY_IGNORING))


def provenance_document(provenance: Provenance) -> dict[str, Any]:
    document: dict[str, Any] = {key: list(getattr(provenance, key)) for key in ("waived", "unchecked", "notes")}
    if provenance.passed:
        document["passed"] = list(provenance.passed)
    if provenance.ignored:
        document["ignored"] = list(provenance.ignored)
    if provenance.whole_delta:
        document["whole_delta"] = provenance.whole_delta
    for key in ("sources", "reads", "endings", "versions"):
        if getattr(provenance, key):
            document[key] = dict(getattr(provenance, key))
    if provenance.environment is not None:
        document["environment"] = dict(provenance.environment)
    return document


def provenance_from_document(document: Mapping[str, Any]) -> Provenance:
    """A file from before the checks existed had none of them made."""
    written: dict[str, Any] = {"waived": [], "unchecked": list(BEFORE_THE_CHECKS), "notes": []} | dict(document)
    waived, unchecked, notes = (tuple(strict.texts(key, written[key])) for key in ("waived", "unchecked", "notes"))
    passed = tuple(strict.texts("passed", written.get("passed", [])))
    if environment := written.get("environment"):
        strict.typed("environment", environment, dict)
    whole_delta = strict.typed("whole_delta", written["whole_delta"], float) if "whole_delta" in written else None
    return Provenance(
        waived,
        unchecked,
        notes,
        environment,
        passed,
        whole_delta,
        strict.typed("sources", written.get("sources", {}), dict),
        strict.typed("reads", written.get("reads", {}), dict),
        tuple(strict.texts("ignored", written.get("ignored", []))),
        {
            key: strict.whole("endings", one)
            for key, one in strict.typed("endings", written.get("endings", {}), dict).items()
        },
        strict.typed("versions", written.get("versions", {}), dict),
    )
