"""The virtual environment that `demo.py` and `test.py` share. It needs only Python and pip."""

import compileall
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PROGRAMS = ROOT / ".venv" / ("Scripts" if os.name == "nt" else "bin")
PYTHON = str(PROGRAMS / "python")
LOCK = "requirements-dev.lock"


def install(extras: str = "", *, required: bool = True, locked: bool = False) -> bool:
    """Install this checkout into `.venv`, which is made if it is not there. `locked` pins the versions."""
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("psrl-pyomo needs Python 3.11 or newer. Run this script with one.")
    if not any(PROGRAMS.glob("pip*")):
        venv.create(ROOT / ".venv", with_pip=True, symlinks=os.name != "nt")
    print(f"Installing psrl-pyomo{extras} into .venv", flush=True)
    command = [PYTHON, "-m", "pip", "install", "--quiet", "--only-binary", "stormpy", "--editable", f".{extras}"]
    if locked:
        command += ["--constraint", LOCK]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    if result.returncode and required:
        sys.exit(f"pip failed:\n{result.stderr}")
    compileall.compile_dir(ROOT / "psrl_pyomo", quiet=2)  # As pip does for an installation that is not editable.
    return result.returncode == 0
