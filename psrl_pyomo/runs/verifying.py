"""`verify`, apart from the planners so that checking a certificate loads no modelling layer and no solver."""

from psrl_pyomo.formats.certificates import load_certificate
from psrl_pyomo.formats.problem_documents import structure_document
from psrl_pyomo.formats.problems import ProblemLike, load_problem
from psrl_pyomo.formats.text import PathLike
from psrl_pyomo.mdp.task import Task
from psrl_pyomo.safety.verification import Certificate, Verdict, verify_certificate


def verify(certificate: Certificate | PathLike, problem: ProblemLike | None = None) -> Verdict:
    """Recompute a certificate's intervals from its counts, and check its inequality.

    Given a problem, also check that the certificate is about it, with a p and a δ that are no larger.
    """
    if not isinstance(certificate, Certificate):
        certificate = load_certificate(certificate)
    if problem is not None and (key := _difference(certificate, load_problem(problem).task)):
        return Verdict(False, certificate.risk_bound, f"its `{key}` does not fit the problem's")
    return verify_certificate(certificate)


def _difference(certificate: Certificate, task: Task) -> str | None:
    stated, expected = structure_document(certificate.task), structure_document(task)
    fits = {"p": certificate.risk_bound <= task.p, "delta": certificate.task.delta <= task.delta}
    fits |= {key: stated.get(key) == expected.get(key) for key in ("start", "start_episodes")}
    fits["actions"] = set(certificate.task.space.pairs) == set(task.space.pairs)
    fits |= {key: sorted(stated.get(key, ())) == sorted(expected.get(key, ())) for key in ("goal", "unsafe", "support")}
    return next((key for key, fitting in fits.items() if not fitting), None)
