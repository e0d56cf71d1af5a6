"""`open_run`: a stored run."""

from psrl_pyomo.fileio.text import PathLike
from psrl_pyomo.runs.folder import Run


def open_run(folder: PathLike) -> Run:
    """Open a run folder, whether the run finished, is going on, or was killed."""
    return Run(folder)
