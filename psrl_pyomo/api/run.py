"""`Run` and `open_run`: a stored run."""

from typing import TYPE_CHECKING

from psrl_pyomo.environments.interfaces import with_interface
from psrl_pyomo.mdp import Problem
from psrl_pyomo.fileio.text import PathLike
from psrl_pyomo.runs.folder import RunFolder

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Run(RunFolder):
    """A run as of its last checkpoint. `summary` has the keys of `psrl learn --json`."""

    def _problem_for_policies(self) -> Problem:
        return with_interface(super()._problem_for_policies())

    def plot(self, kind: str | None = None) -> "Figure":
        """Draw one of the run's figures.

        Args:
            kind: "risk", which is the default, "observed_cost", or with a known model "regret" or "cumulative_regret".
                A run that played an unsafe policy has "violation". A portfolio also has "arm_weights", "arm_bounds"
                and, in two dimensions, "policy".

        Returns:
            A Matplotlib `Figure`.

        Raises:
            InputError: The run has no such figure.
        """
        from psrl_pyomo.reporting.run_figures import run_figure  # Slow to import.

        return run_figure(self, kind)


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
