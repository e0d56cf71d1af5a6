"""Writing a certificate.

A certificate is one JSON file, gzipped if its name ends in `.gz`. It has `risk_bound`, `p`, `delta`, any `whole_delta`,
`assumptions`, the `problem`'s structure, the `policy`, the kind of `evidence`, and the `version` that wrote it.
`passed`, `waived` and `unchecked` name checks, and `ignored` a log's columns. `notes` and `environment` say where the
data came from. `sources` has the SHA-256 of each file of code, and `reads` the same for files that the problem does not
name. `sealed` says that there is a `checksum` over all the rest, which older certificates lack. Each kind of evidence
adds its own keys. On a system it also has the episodes' `endings`, and the `versions` of the simulator's packages.

- `intervals`: `W`, the `counts`, and the name of the `intervals`. For a policy of several tables, `W` is a list.
- `episodes`: `episodes`, `failures`, and the name of the `sequence`.
- `trials`: `episodes`, `failures`, `limit_failures` and the `sequence`; and for the record `accidents`, `mean_cost` and
  `seed`.
- `portfolio`: `proofs`, one for each arm; the `counts` and the `intervals`, if any arm may use them; the `sequence`;
  and the `totals` of all that each arm played.
- `replay`: `stacks` and `starts`, as states' numbers; `walkers`; `generator`; `seed`, a hash of the moves in `apart`,
  or 0 without those; and `split`, which is null for a policy fixed beforehand. A `split` with no `scheme` has lists of
  32 and 2,048 entries, each with δ / 64.

With further limits each has `limit_bounds`. Intervals then add `limit_W`, episodes `limit_failures`, a portfolio
`limit_proofs`, and a replay `doubtful`. One with no `limit_bounds` proves the risk alone, and `verify` says so.

`verify --problem` checks that its states, start, environment and assumptions are yours. If your problem has a model,
the policy's exact risk there must be under the bound too.
"""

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
