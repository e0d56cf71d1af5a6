"""Find each mutant's place in the source, even after its code has moved or its names have changed.

A mutant weakens a bound or a check, and a safety test must fail on it. Run this to rewrite the tables with today's
files and names.
"""

import json
import keyword
import re
import sys
import tomllib
from dataclasses import asdict, dataclass
from functools import cache
from itertools import groupby
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
TABLES = ROOT / "scripts" / "safety_mutants"  # One for each package.
TOKEN = re.compile(r"""f?"(?:[^"\\\n]|\\.)*"|f?'(?:[^'\\\n]|\\.)*'|[A-Za-z_]\w*|\d[\w.]*|\S""")
NAME = re.compile(r"[A-Za-z_]\w*")


@dataclass(frozen=True)
class Mutant:
    """`old` is one or more whole lines, and `new` replaces them. `file` says only where to look first."""

    file: str
    old: str
    new: str


def read_table() -> list[Mutant]:
    tables = (tomllib.loads(path.read_text(encoding="utf-8")) for path in sorted(TABLES.glob("*.toml")))
    return [Mutant(**keys) for table in tables for keys in table["mutant"]]


@cache
def sources(package: Path) -> dict[str, str]:
    return {path.relative_to(package).as_posix(): path.read_text(encoding="utf-8") for path in package.rglob("*.py")}


def located(mutant: Mutant, package: Path = ROOT / "psrl_pyomo") -> Mutant:
    """Give the mutant in the source's present words. Raise `LookupError` unless one place fits best."""
    files = sources(package)
    if files.get(mutant.file, "").count(mutant.old) == 1:
        return mutant
    pattern, names = _pattern(mutant.old)
    found = [
        (sum(match[f"n{at}"] == name for at, name in enumerate(names)), file == mutant.file, file, match)
        for file, source in files.items()
        for match in pattern.finditer(source)
    ]
    best = max((one[:2] for one in found), default=(0, False))
    found = [one for one in found if one[:2] == best and 2 * best[0] >= len(names)]
    if len(found) != 1:
        raise LookupError(f"{len(found)} places fit {mutant.old!r}, which was in {mutant.file}")
    [(_, _, file, match)] = found
    renamed = {name: match[f"n{at}"] for at, name in enumerate(names)}
    return Mutant(file, match[0], TOKEN.sub(lambda token: renamed.get(token[0], token[0]), mutant.new))


def _pattern(code: str) -> tuple[re.Pattern[str], list[str]]:
    """Match the same code with any spacing, and with any names that are used consistently."""
    names, parts = list[str](), []
    for token in TOKEN.findall(code):
        if not NAME.fullmatch(token) or keyword.iskeyword(token):
            parts.append(re.escape(token))
        elif token in names:
            parts.append(rf"(?P=n{names.index(token)})\b")
        else:
            parts.append(rf"\b(?P<n{len(names)}>[A-Za-z_]\w*+)")
            names.append(token)
    return re.compile(r"\s*".join(parts)), names


def write_table(mutants: list[Mutant]) -> None:
    for path in TABLES.glob("*.toml"):
        path.unlink()
    ordered = sorted(mutants, key=lambda mutant: mutant.file)
    for package, own in groupby(ordered, lambda mutant: re.split(r"[/.]", mutant.file)[0]):
        (TABLES / f"{package}.toml").write_text("\n\n".join(map(_entry, own)) + "\n", encoding="utf-8")


def _entry(mutant: Mutant) -> str:
    lines = (f"{key} = {json.dumps(text, ensure_ascii=False)}" for key, text in asdict(mutant).items())
    return "\n".join(["[[mutant]]", *lines])


if __name__ == "__main__":
    mutants, lost = read_table(), []
    for place, mutant in enumerate(mutants):
        try:
            mutants[place] = located(mutant)
        except LookupError as error:
            lost.append(str(error))
    write_table(mutants)
    sys.exit("\n".join(lost) or None)
