"""How results show themselves: a short repr, and in a notebook a table."""

from dataclasses import fields
from importlib import import_module
from typing import Any

MAX_ITEMS, MAX_CHARACTERS = 4, 100


def notebook() -> Any:
    """Tables and figures. It is loaded on use, so nothing that shows itself depends on how it is drawn."""
    return import_module("psrl_pyomo.reporting.notebook")


def brief(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, Shown):
        return f"<{type(value).__name__}>"
    if isinstance(value, list | tuple | dict) and (len(value) > MAX_ITEMS or len(repr(value)) > MAX_CHARACTERS):
        return f"<{len(value):,} items>"
    return text if len(text := repr(value)) <= MAX_CHARACTERS else f"{text[:MAX_CHARACTERS]}…"


class Shown:
    """A dataclass that inherits this needs `repr=False`."""

    def _facts(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    def _stated(self) -> dict[str, Any]:
        facts = self._facts().items()
        return {key: one for key, one in facts if one is not None and (not isinstance(one, list | tuple | dict) or one)}

    def _table(self) -> tuple[list[str], list[Any]] | None:
        """Headings and rows, for what has more to show than its facts."""
        return None

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{key}={brief(value)}' for key, value in self._stated().items())})"

    def _repr_html_(self) -> str:
        return str(notebook().shown_html(type(self).__name__, self._stated(), self._table()))


class Tabular(Shown):
    def to_frame(self) -> Any:
        """Put the rows in a table.

        Returns:
            A pandas `DataFrame`.

        Raises:
            InputError: pandas is not installed.
        """
        return notebook().frame(self._table())
