"""`open_run`: a stored run."""

from psrl_pyomo.fileio.text import PathLike
from psrl_pyomo.runs.folder import Run


def open_run(folder: PathLike) -> Run:
    """Open a run folder, whether the run finished, is going on, or was killed.

    Args:
        folder: The folder that `learn` was given as `out`.

    Returns:
        The `Run` as of its last checkpoint.

    Raises:
        InputError: It is not a run folder, or its settings or checkpoint cannot be read.
    """
    return Run(folder)
