"""The files that a problem's code is in or reads, with their hashes."""

from pathlib import Path

from psrl_pyomo.errors import InputError
from psrl_pyomo.mdp import Problem
from psrl_pyomo.portable.beside import file_hash

_loaded: dict[Path, str] = {}  # The hash that each file of `depends` had when code that reads it was first loaded.


def module_search(module: str, folder: Path) -> tuple[str, list[Path]]:
    """The name to import for `module` or `FILE.py`, and the folders in which to look for it."""
    folders = [folder.resolve(), Path.cwd()]
    if module.endswith(".py"):
        return Path(module).stem, [(place / module).parent for place in folders]
    return module, folders


def local_module(reference: str, folder: Path) -> Path | None:
    """Its file, if that is in `folder`, or else in the working folder."""
    module, folders = module_search(reference, folder)
    paths = [place / f"{module.replace('.', '/')}.py" for place in folders if module]
    return next((path for path in paths if path.is_file()), None)


def environment_file(problem: Problem) -> Path | None:
    reference = problem.environment["id"].rpartition(":")[0] if problem.environment else ""
    return local_module(reference, Path(problem.source).parent)


def beside(problem: Problem, file: str | Path) -> Path:
    """Beside the problem, or else in the working folder."""
    path = Path(problem.source).parent / file
    return path if path.is_file() else Path(file)


def depended_on(problem: Problem) -> dict[str, str]:
    return {file: file_hash(beside(problem, file)) for file in problem.depends}


def refuse_stale_depends(problem: Problem) -> None:
    """A module keeps what it read when it was imported, so old weights could be played under the new ones' hash."""
    for file, now in depended_on(problem).items():
        if _loaded.setdefault(beside(problem, file).resolve(), now) != now:
            raise InputError(
                f"{file} has changed since this program loaded the code that reads it, which may still hold the old "
                "contents. Start Python again, or give the new file a name of its own."
            )
