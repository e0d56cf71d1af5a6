"""Whether a certificate is about a given problem."""

from psrl_pyomo.formats.problem_documents import structure_document
from psrl_pyomo.mdp.task import Task
from psrl_pyomo.safety.certificate import Certificate


def difference(certificate: Certificate, task: Task) -> str | None:
    """The first key in which they differ. The certificate's bound and δ may be smaller than the problem's."""
    stated, expected = structure_document(certificate.task), structure_document(task)
    fits = {"p": certificate.risk_bound <= task.p, "delta": certificate.task.delta <= task.delta}
    fits |= {key: stated.get(key) == expected.get(key) for key in ("start", "start_episodes")}
    fits["actions"] = set(certificate.task.space.pairs) == set(task.space.pairs)
    fits |= {key: sorted(stated.get(key, ())) == sorted(expected.get(key, ())) for key in ("goal", "unsafe", "support")}
    return next((key for key, fitting in fits.items() if not fitting), None)
