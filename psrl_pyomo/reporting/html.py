"""Rendering the pages in `templates/`. Every value is escaped, and a name that a page lacks is an error."""

import base64
from decimal import ROUND_CEILING, Context, Decimal
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from psrl_pyomo.fileio.versions import FORMAT


def _png_uri(path: Path) -> str:
    return f"data:image/png;base64,{base64.b64encode(path.read_bytes()).decode()}"


def percent(chance: float) -> str:
    """To four digits, and rounded up, so that a bound never reads lower than it is."""
    exact = Decimal(repr(float(chance))) * 100
    rounded = Context(prec=4, rounding=ROUND_CEILING).plus(exact).normalize()
    return f"{rounded:f}%"


_environment = Environment(
    loader=PackageLoader("psrl_pyomo.reporting"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)
_environment.filters.update(png_uri=_png_uri, percent=percent, count="{:,}".format)
_environment.globals["format_version"] = FORMAT


def render(template: str, /, **values: object) -> str:
    return _environment.get_template(template).render(values)
