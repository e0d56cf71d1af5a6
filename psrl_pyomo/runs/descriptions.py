"""A problem as it travels to a child process."""

import os
import sys
from pathlib import Path
from typing import Any

from psrl_pyomo.formats.problem_documents import stored_document
from psrl_pyomo.formats.problems import problem_from_document
from psrl_pyomo.mdp import Problem
from psrl_pyomo.portable.beside import own_path

FROM_PYTHON = "code that is given from Python plays on one core. Name it as FILE.py:NAME to use workers."


def problem_description(problem: Problem) -> dict[str, Any]:
    return {
        "folder": str(Path.cwd()),
        "path": own_path(),
        "source": problem.source,
        "problem": stored_document(problem),
    }


def described_problem(description: dict[str, Any]) -> Problem:
    """It moves this process to the parent's folder and import path."""
    os.chdir(description["folder"])
    sys.path[:] = description["path"] or sys.path
    return problem_from_document(description["problem"], description["source"], None)
