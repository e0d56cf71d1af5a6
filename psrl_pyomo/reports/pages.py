"""Writes HTML pages from the templates, and tables for those pages and for LaTeX."""

import base64
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context, Decimal
from pathlib import Path

from psrl_pyomo.strict import FORMAT

GREEK = "alpha beta gamma delta varepsilon zeta eta theta kappa lambda mu nu xi pi rho sigma tau phi chi psi omega"
ESCAPES = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {character: f"{{{character}}}" for character in "[]*"}  # At the start of a row, they would belong to the \\.
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "\n": " ", "–": "--"}
    | {"<": "$<$", ">": "$>$", "|": "$|$", "±": r"$\pm$", "×": r"$\times$", "−": "$-$", "∞": r"$\infty$"}
    | {"√": r"$\surd$", "…": r"\dots{}", "≤": r"$\le$", "≥": r"$\ge$", "†": r"$\dagger$"}
    | {letter: f"$\\{name}$" for letter, name in zip("αβγδεζηθκλμνξπρστφχψω", GREEK.split(), strict=True)}
)


@dataclass(frozen=True)
class Table:
    headings: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    numbers_from: int = 0  # The first column that is aligned as numbers.
    marked: Collection[int] = ()  # The rows to warn of.
    left_out: int = 0  # How many more rows there were.

    def latex(self) -> str:
        """Write the table with booktabs. If first cells repeat, a rule parts the groups."""
        alignment = "l" * self.numbers_from + "r" * (len(self.headings) - self.numbers_from)
        lines = [f"% format {FORMAT}", f"\\begin{{tabular}}{{{alignment}}}", r"\toprule"]
        lines += [_latex_row(self.headings), r"\midrule"]
        grouped = len({row[0] for row in self.rows}) < len(self.rows)
        for at, row in enumerate(self.rows):
            if grouped and at > 0 and self.rows[at - 1][0] != row[0]:
                lines.append(r"\midrule")
            lines.append(_latex_row([*row[:-1], f"{row[-1]} †"] if at in self.marked else row))
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def _latex_row(cells: Sequence[str]) -> str:
    return " & ".join(cell.translate(ESCAPES) for cell in cells) + r" \\"


def render(template: str, /, **values: object) -> str:
    from jinja2 import Environment, PackageLoader, StrictUndefined  # Slow to import.

    environment = Environment(
        loader=PackageLoader("psrl_pyomo.reports"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters.update(png_uri=_png_uri, percent=percent, count="{:,}".format)
    return environment.get_template(template).render(values, format_version=FORMAT)


def percent(chance: float) -> str:
    """Write a chance to four digits, rounded up so that a bound never reads lower than it is."""
    exact = Decimal(repr(float(chance))) * 100
    rounded = Context(prec=4, rounding=ROUND_CEILING).plus(exact).normalize()
    return f"{rounded:f}%"


def _png_uri(path: Path) -> str:
    return f"data:image/png;base64,{base64.b64encode(path.read_bytes()).decode()}"
