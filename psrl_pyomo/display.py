"""Shows results as a short repr, as a table in a notebook, and as a pandas frame."""

import math
from collections.abc import Callable, Iterable
from dataclasses import fields
from html import escape
from typing import TYPE_CHECKING, Any

from psrl_pyomo.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame


MAX_ITEMS, MAX_CHARACTERS, SHOWN_ROWS = 4, 100, 20
Listing = tuple[list[str], list[Any]]  # Headings, and then rows.


class Shown:
    """A result that shows its facts. A dataclass that inherits this needs `repr=False`."""

    _shows_rows = True  # Not where they would have to be read from disk.

    def _facts(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    def _stated(self) -> dict[str, Any]:
        return {key: value for key, value in self._facts().items() if not _is_blank(value)}

    def _table(self) -> Listing:
        """Return the rows to show below the facts."""
        return [], []

    def __repr__(self) -> str:
        facts = ", ".join(f"{key}={_brief(value)}" for key, value in self._stated().items())
        return f"{type(self).__name__}({facts})"

    def _repr_html_(self) -> str:
        page = _html_table([type(self).__name__, ""], list(self._stated().items()))
        headings, rows = self._table() if self._shows_rows else ([], [])
        if rows:
            page += _html_table(headings, rows[:SHOWN_ROWS])
        if len(rows) > SHOWN_ROWS:
            page += f"<p>{len(rows) - SHOWN_ROWS:,} more rows are in <code>to_frame()</code>.</p>"
        return page


class Tabular(Shown):
    """A result with rows."""

    def to_frame(self) -> "DataFrame":
        """Put the rows in a table.

        Returns:
            A pandas `DataFrame`.

        Raises:
            InputError: pandas is not installed.
        """
        try:
            from pandas import DataFrame
        except ImportError:
            raise InputError("`to_frame` needs pandas. Install it with: pip install pandas") from None
        headings, rows = self._table()
        return DataFrame(rows, columns=headings)


class Explained(Tabular):
    """A result whose rows are worked out on demand, by a function that `vars`, copies and pickles leave out."""

    __slots__ = ("_rows",)
    _rows: Callable[[], Listing]
    _shows_rows = False

    def _explain(self, rows: Callable[[], Listing]) -> None:
        object.__setattr__(self, "_rows", rows)

    def _table(self) -> Listing:
        if not hasattr(self, "_rows"):
            raise InputError("there is no policy and model behind this result. `evaluate(problem, policy)` has both.")
        return self._rows()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)


def percentage(chance: float) -> str:
    """Write a chance to a tenth of a percent, or a small one to two digits, so that none reads as 0."""
    digits = 1 if not 0 < chance < 0.01 else 1 - math.floor(math.log10(100 * chance))
    return f"{chance:.{digits}%}" if digits < 8 else f"{100 * chance:.2g}%"


def _brief(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, Shown):
        return f"<{type(value).__name__}>"
    if isinstance(value, list | tuple | dict) and (len(value) > MAX_ITEMS or len(repr(value)) > MAX_CHARACTERS):
        return f"<{len(value):,} items>"
    text = repr(value)
    return text if len(text) <= MAX_CHARACTERS else f"{text[:MAX_CHARACTERS]}…"


def _is_blank(value: Any) -> bool:
    return value is None or (isinstance(value, list | tuple | dict) and not value)


def _cell(value: Any) -> str:
    if isinstance(value, str) or value is None:
        return escape(value or "")
    return escape(repr(value) if isinstance(value, Shown) else _brief(value))


def _html_table(headings: list[str], rows: list[Any]) -> str:
    body = "".join(_html_row("td", row) for row in rows)
    return f"<table><thead>{_html_row('th', headings)}</thead>{body}</table>"


def _html_row(tag: str, values: Iterable[Any]) -> str:
    cells = "".join(f"<{tag}>{_cell(value)}</{tag}>" for value in values)
    return f"<tr>{cells}</tr>"
