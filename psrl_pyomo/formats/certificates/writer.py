"""Writing a certificate."""

from importlib.metadata import version
from typing import Any

from psrl_pyomo.errors import InputError
from psrl_pyomo.fileio.json_text import with_checksum
from psrl_pyomo.fileio.storage import refuse_existing, write_json
from psrl_pyomo.fileio.suffixes import require_format
from psrl_pyomo.fileio.text import PathLike
from psrl_pyomo.fileio.versions import FORMAT
from psrl_pyomo.formats.certificates.reader import given_certificate
from psrl_pyomo.formats.problem_documents import structure_document
from psrl_pyomo.formats.provenance import provenance_document
from psrl_pyomo.safety.certificate import Certificate
from psrl_pyomo.safety.evidence import EVIDENCE, assumptions


def certificate_document(certificate: Certificate) -> dict[str, Any]:
    task = certificate.task
    problem = structure_document(task)
    if certificate.intact is False:
        raise InputError("this certificate was changed after it was written, so it is not written again.")
    older = certificate.intact is None and certificate.stated_assumptions is not None  # It goes back as it came.
    document = {
        "format": FORMAT,
        "version": version("psrl-pyomo"),
        "evidence": certificate.evidence,
        "risk_bound": certificate.risk_bound,
        **({"limit_bounds": certificate.named_limit_bounds()} if certificate.limit_bounds else {}),
        "p": problem.pop("p"),
        "delta": problem.pop("delta"),
        "assumptions": list(certificate.stated_assumptions or ()) if older else assumptions(certificate),
        **provenance_document(certificate.provenance),
        "problem": problem,
        "policy": certificate.policy.document(),
        **EVIDENCE[certificate.evidence].write(certificate),
    }
    return document if older else with_checksum(document | {"sealed": True})


def save_certificate(certificate: Certificate, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a certificate as JSON, with all that `verify` needs to check it.

    Args:
        certificate: The `Certificate` to write.
        path: The file to write.
        overwrite: Whether an existing file may be replaced.

    Raises:
        InputError: The file exists and `overwrite` is false, it cannot be written, or its suffix names another format.
    """
    refuse_existing(path, overwrite=overwrite)
    require_format(path, "a certificate")
    write_json(path, certificate_document(given_certificate(certificate)))
