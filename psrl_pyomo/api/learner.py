"""A learner for a loop that the user owns."""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from psrl_pyomo.errors import InputError, logger
from psrl_pyomo.fileio.names import as_name
from psrl_pyomo.fileio.numbers import parse_number
from psrl_pyomo.fileio.storage import refuse_existing, write_json
from psrl_pyomo.fileio.stored import read_stored, reporting_damage
from psrl_pyomo.fileio.text import PathLike, located
from psrl_pyomo.fileio.versions import FORMAT
from psrl_pyomo.formats.inputs import with_baseline
from psrl_pyomo.formats.policies import PolicyLike
from psrl_pyomo.formats.problem_documents import problem_document
from psrl_pyomo.formats.problems import ProblemLike, load_problem, problem_from_document
from psrl_pyomo.logs.counting import LogLike, read_counts
from psrl_pyomo.mdp.counts import Counts, Episodes
from psrl_pyomo.mdp.policy import Policy
from psrl_pyomo.mdp.task import Problem
from psrl_pyomo.planners.registry import ALGORITHMS, Algorithm, disclosed_task, make_planner
from psrl_pyomo.planners.settings import ConfigLike, read_settings
from psrl_pyomo.planners.user_code import CustomizeLike, read_edits
from psrl_pyomo.runs.loop import LearningLoop
from psrl_pyomo.runs.spec import code_reference, versions
from psrl_pyomo.safety.certificate import Certificate


def _is_saved_learner(path: Path) -> bool:
    try:
        return {"asked", "learner"} <= set(read_stored(path))
    except InputError:
        return False


def _signature(path: Path) -> tuple[int, ...]:
    """It changes when the file does."""
    return (
        (found.st_dev, found.st_ino, found.st_size, found.st_mtime_ns)
        if path.is_file() and (found := path.stat())
        else ()
    )


class Learner:
    """`ask` for a policy, play one whole episode with it, and `tell` the steps.

    The paper's algorithms need `episodes`, and stop there. Of the problem, the learner keeps only the task.
    """

    def __init__(
        self,
        problem: ProblemLike,
        algorithm: Algorithm = "certified",
        *,
        episodes: int | None = None,
        baseline: PolicyLike | None = None,
        log: LogLike | None = None,
        columns: Mapping[str, str] | None = None,
        replan: str | float | None = None,
        config: ConfigLike = None,
        model: Any = None,
        customize: CustomizeLike = None,
    ) -> None:
        """Set up a learner. Nothing is planned until the first `ask`.

        Args:
            problem: A `Problem`, the path of a problem file, a shipped problem's name, or a dict with a file's keys.
            algorithm: "certified", the paper's "psrl" or "er-psrl", "baseline", or your own planner as a callable or
                "FILE.py:NAME".
            episodes: The most episodes that will be played. "psrl" and "er-psrl" need it, and stop there.
            baseline: A policy known to be safe, played until there is a plan: a `Policy` or a file. None keeps the
                problem's.
            log: Earlier steps to start from: the path of a CSV log, a list of such paths, or `Counts`.
            columns: The log's own column names, keyed by the standard ones, such as `{"state": "from"}`.
            replan: When to plan again: "every" episode, "auto" (the default), or once some state-action pair's count
                has grown by this factor, above 1.
            config: A TOML file or a dict with the tables `solvers` and `learning`. Other arguments override it.
            model: A Pyomo AbstractModel to solve in place of the algorithm's own, usually that one with additions.
            customize: A function, or "FILE.py:NAME", that is given each Pyomo model instance and changes it in place.

        Raises:
            InputError: An input is invalid, the baseline is shown to be unsafe, or the algorithm lacks something that
                it needs, such as `episodes`.
            SolverError: A solver is missing.
        """
        task = disclosed_task(with_baseline(load_problem(problem), baseline), algorithm)
        self._settings, self._limit = read_settings(config, replan=replan), episodes and int(episodes)
        self._code = {"algorithm": algorithm, "model": model, "customize": customize}
        planner = make_planner(algorithm, task, episodes, self._settings, read_edits(model, customize))
        counts = Counts.empty(task.space) if log is None else read_counts(task, log, columns)
        self._loop = LearningLoop(task, planner, self._settings.learning.replan, counts)
        self._asked = False
        self._refused = False
        self._disproved = False
        self._last_save: tuple[int, ...] | None = None

    @property
    def episodes(self) -> int:
        """The number of episodes told."""
        return self._loop.episodes

    @property
    def counts(self) -> Counts:
        """The steps seen so far: those told, and those of the starting log."""
        return self._loop.counts

    @property
    def risk_bound(self) -> float | None:
        """The proved bound on the risk of the policy last asked for. None while that is the baseline."""
        return self._loop.playing.risk_bound

    @property
    def certificate(self) -> Certificate | None:
        """The proof of `risk_bound` for the policy last asked for, or None if that policy has none."""
        return self._loop.playing.certificate

    def ask(self) -> Policy:
        """Get the policy for the next episode, planning first if a plan is due.

        Returns:
            The `Policy` to play for one whole episode. It stays the same until that episode is told.

        Raises:
            InputError: There is neither a baseline nor data, the algorithm's `episodes` are all played, or the last
                episode told had a move outside the problem's `support`.
            UncertifiedError: There is no baseline, and the data prove no policy safe.
        """
        if self._disproved:
            raise InputError("the last episode left `support`, which every bound so far rests on. Correct one of them.")
        if self.episodes >= (self._loop.planner.episode_limit or math.inf):
            raise InputError(f"the radii cover K = {self._limit} episodes, and all are played. Start a new learner.")
        if self._refused:
            self._refused = False
            logger.warning(
                "the last episode was refused and not told again. If it happened as told, the problem's states or "
                "start are wrong, and no bound holds. Leaving out episodes for their outcome voids the bound too."
            )
        policy = self._loop.policy()
        self._asked = True
        return policy

    def tell(self, steps: Iterable[Sequence[Any]]) -> None:
        """Report the episode played since the last `ask`.

        Report it even if it was cut short or went badly. If it is refused, nothing of it is counted, and it can be
        corrected and told again.

        Args:
            steps: The steps in order, each `(state, action, next_state)` or `(state, action, next_state, cost)`. The
                costs are used only if the problem has none.

        Raises:
            InputError: No `ask` came first, or the episode is empty, has a malformed step or an unknown name, does not
                run unbroken from a start state, or has a move outside the problem's `support`.
        """
        if not self._asked:
            raise InputError("each `tell` follows an `ask`, so that no episode is counted twice. Call `ask` first.")
        task, self._refused = self._loop.task, True
        rows: list[tuple[int, int, float]] = []
        for number, step in enumerate(steps, 1):
            with located(f"step {number}"):
                pair, target, cost = self._read_step(step)
                state = int(task.space.pair_state[pair])
                if (state != rows[-1][1]) if rows else not task.may_start(state):
                    place = "where the step before ended" if rows else "in a start state"
                    raise InputError(f"it does not begin {place}. Report one whole episode, in order.")
            rows.append((pair, target, cost))
        if not rows:
            raise InputError("the episode has no steps. Report at least one.")
        pairs, targets, costs = (np.array(column) for column in zip(*rows, strict=True))
        self._disproved = True
        task.support.require(pairs, targets)
        self._disproved = False
        self._loop.absorb(Episodes(1, np.zeros(len(rows), dtype=np.int64), pairs, targets, costs))
        self._asked = self._refused = False

    def _read_step(self, step: Sequence[Any]) -> tuple[int, int, float]:
        if isinstance(step, str) or not hasattr(step, "__len__") or len(step) not in (3, 4):
            raise InputError(f"{step!r} is not (state, action, next_state), with or without a cost.")
        space, cells = (
            self._loop.task.space,
            [cell.item() if isinstance(cell, np.generic) else cell for cell in step],
        )
        state, action, target = map(as_name, cells[:3])
        cost = math.nan if len(cells) == 3 or cells[3] is None else parse_number(cells[3])
        return space.pair(state, action), space.state(target), cost

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the whole learner as JSON, for `load` to read.

        Args:
            path: The file to write. A saved learner there is always replaced.
            overwrite: Whether any other file may be replaced too.

        Raises:
            InputError: Another kind of file is there and `overwrite` is false, or the file cannot be written.
        """
        if _signature(Path(path)) != self._last_save:  # Reading a large save back would cost more than writing it.
            refuse_existing(path, overwrite=overwrite or _is_saved_learner(Path(path)))
        document = {
            "format": FORMAT,
            "versions": versions(),
            **{key: code_reference(code) for key, code in self._code.items()},
            "episodes": self._limit,
            "settings": self._settings.model_dump(),
            "asked": self._asked,
            "disproved": self._disproved,
            "problem": problem_document(Problem(self._loop.task)),
            "learner": self._loop.state(),
        }
        write_json(path, document)
        self._last_save = _signature(Path(path))

    @classmethod
    def load(cls, path: PathLike, **code: Any) -> "Learner":
        """Read a saved learner. Code that the file names is never run.

        Args:
            path: The file that `save` wrote.
            **code: Any `algorithm`, `model` or `customize` of your own that the learner had.

        Returns:
            The `Learner`, as it was when saved.

        Raises:
            InputError: The file is missing or damaged, its certificate does not hold, its own code is not passed again,
                or `algorithm` differs from the saved one.
            SolverError: A solver is missing.
        """
        with reporting_damage(path):
            saved = read_stored(Path(path))
            for key in ("algorithm", "model", "customize"):
                # Opening a file never runs code that the file names.
                if key not in code and saved[key] is not None and saved[key] not in ALGORITHMS:
                    raise InputError(f"the learner had its own {key}, {saved[key]}. Pass it as `{key}=`.")
            problem = problem_from_document(saved["problem"], str(path), None)
            code = {"algorithm": saved["algorithm"]} | code
            if saved["algorithm"] in ALGORITHMS and code["algorithm"] != saved["algorithm"]:
                raise InputError(f"the learner's algorithm is {saved['algorithm']}. Load it as that.")
            learner = cls(problem, episodes=saved["episodes"], config=saved["settings"], **code)
            learner._loop.restore(saved["learner"])
            learner._asked, learner._disproved = saved["asked"], saved["disproved"]
        return learner
