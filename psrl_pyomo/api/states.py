"""What `solve` and `evaluate` share: the table of states behind a result."""

from functools import partial

from psrl_pyomo.display import Explained
from psrl_pyomo.fileio.storage import refuse_existing, write_csv
from psrl_pyomo.fileio.suffixes import TEXT_TABLES, require_format
from psrl_pyomo.fileio.text import PathLike
from psrl_pyomo.mdp import Playable, TableProblem
from psrl_pyomo.mdp.state_table import state_table


def require_place(states: PathLike | None, overwrite: bool, *inputs: object) -> None:
    require_format(states, "the table of states", TEXT_TABLES)
    refuse_existing(states, overwrite=overwrite, inputs=[one for one in inputs if isinstance(one, PathLike)])


def explain(result: Explained, problem: TableProblem, policy: Playable, states: PathLike | None) -> None:
    result._explain(partial(state_table, problem, policy))
    if states is not None:
        write_csv(states, *result._table())
