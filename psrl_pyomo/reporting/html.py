"""Rendering the pages in `templates/`. Every value is escaped, and a name that a page lacks is an error."""

import base64
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from psrl_pyomo.fileio.versions import FORMAT


def _png_uri(path: Path) -> str:
    return f"data:image/png;base64,{base64.b64encode(path.read_bytes()).decode()}"


_environment = Environment(
    loader=PackageLoader("psrl_pyomo.reporting"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)
_environment.filters["png_uri"] = _png_uri
_environment.globals["format_version"] = FORMAT


def render(template: str, /, **values: object) -> str:
    return _environment.get_template(template).render(values)
