"""`export` of a policy as a Python file."""

from pathlib import Path

from psrl_pyomo.api.verify import verify
from psrl_pyomo.environments.interfaces import with_interface
from psrl_pyomo.errors import InputError
from psrl_pyomo.formats.functions import is_python_only, located_file
from psrl_pyomo.formats.inputs import Given, PolicyLike, is_named, unwrap
from psrl_pyomo.formats.sources import beside
from psrl_pyomo.formats.standalone import write_standalone
from psrl_pyomo.mdp import Problem
from psrl_pyomo.safety.certificate import LOGGED_BEHAVIOUR
from psrl_pyomo.trials.subject import load_policy_and_files


def export_policy(problem: Problem, given: PolicyLike, out: Path, overwrite: bool) -> list[Path]:
    problem = with_interface(problem)
    found = Given(given) if is_named(given, "baseline") else unwrap(given)
    certificate = found.certificate
    if certificate is not None and certificate.claim == LOGGED_BEHAVIOUR:
        raise InputError(
            "the certificate is about the behaviour that wrote the log, and not about its table of frequencies. "
            'To bound that table, certify "logged" with `evidence="intervals"`.'
        )
    if certificate is not None and (fault := verify(certificate, problem).reason):
        raise InputError(f"the certificate does not hold here: {fault}. To export it anyway, give the policy file.")
    policy, own = load_policy_and_files(problem, found)
    if kept := [one.reference for one in policy.functions if is_python_only(one.reference)]:
        raise InputError(f"the policy plays {kept[0]}, which was given from Python. Put it in a file, as FILE.py:NAME.")
    functions = {one.reference: located_file(problem, one.reference).resolve() for one in policy.functions}
    read = [name for name in (certificate.provenance.reads if certificate else ()) if not name.endswith(".py")]
    others = {beside(problem, name).resolve() for name in (*problem.depends, *read)} if functions else set()
    return write_standalone(problem, policy, functions, own | others, out, overwrite)
