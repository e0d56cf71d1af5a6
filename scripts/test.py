"""Install the package and its test tools, fetch the solvers, and run all tests. Other arguments go to pytest."""

import argparse
import os
import shutil
import subprocess
import sys

from bootstrap import PROGRAMS, PYTHON, ROOT, install

SOLVERS = ROOT / ".solvers"
SOLVER_PROGRAMS = SOLVERS / ("Library/bin" if os.name == "nt" else "bin")
NAMES = ("glpsol", "ipopt", "scip", "cbc")


def fetch_solvers() -> None:
    if all(shutil.which(program, path=SOLVER_PROGRAMS) for program in NAMES):
        return
    tool = next(filter(shutil.which, ("micromamba", "mamba", "conda")), None)
    if tool is None:
        print("No micromamba, mamba or conda was found, so other solvers are tested only if already installed.")
        return
    print(f"Fetching GLPK, Ipopt, SCIP and CBC from conda-forge with {tool} into .solvers", flush=True)
    shutil.rmtree(SOLVERS, ignore_errors=True)
    command = [
        shutil.which(tool) or tool,
        "env",
        "create",
        "--quiet",
        "--prefix",
        str(SOLVERS),
        "--file",
        "environment.yml",
    ]
    agreed = os.environ | {"CONDA_ALWAYS_YES": "true", "MAMBA_ALWAYS_YES": "true"}
    if subprocess.call(command, cwd=ROOT, env=agreed):
        print(f"{tool} failed, so other solvers are tested only if already installed.")


def link_solvers() -> None:
    """Put them beside `psrl`, so that they are found once `.venv` is active."""
    for program in NAMES if os.name != "nt" else ():
        if (SOLVER_PROGRAMS / program).exists() and not (PROGRAMS / program).is_symlink():
            (PROGRAMS / program).symlink_to(SOLVER_PROGRAMS / program)


def set_up(*extras: str) -> None:
    fetch_solvers()
    wanted = ",".join(["test", *extras])
    if not install(f"[{wanted},storm]", required=False, locked=True):
        print("stormpy has no build for this machine, so the tests against Storm are skipped.")
        install(f"[{wanted}]", locked=True)
    link_solvers()
    subprocess.call([PYTHON, "-m", "compileall", "-q", "psrl_pyomo"], cwd=ROOT)  # Many tests start Python afresh.


def run_tests(arguments: list[str]) -> int:
    path = os.pathsep.join([str(PROGRAMS), os.environ["PATH"], str(SOLVER_PROGRAMS)])
    workers = str(min(os.cpu_count() or 1, 4))
    command = [PYTHON, "-m", "pytest", "--dist", "worksteal", "--numprocesses", workers, *arguments]
    return subprocess.call(command, cwd=ROOT, env=os.environ | {"PATH": path})


parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
parser.add_argument("--install-only", nargs="*", metavar="EXTRA", help="Install, with these extras too, and stop.")
parser.add_argument("--no-install", action="store_true", help="Use .venv as it is.")
options, for_pytest = parser.parse_known_args()
if not options.no_install:
    set_up(*options.install_only or ())
if options.install_only is None:
    sys.exit(run_tests(for_pytest))
