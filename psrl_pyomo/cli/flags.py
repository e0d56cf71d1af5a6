"""Messages name Python's arguments, as in `out=` or `evidence="replay"`. The command shows them as its flags."""

import re
from typing import Any

RENAMED = {
    "columns": "column",
    "constants": "const",
    "env_args": "env_arg",
    "unsafe_transitions": "unsafe_transition",
    "parameters": "parameter",
}
ARGUMENTS: set[str] = set()  # Those of every command. Any other `name=` is left as it is.
AXES = ("x", "y")  # With a value, these are more likely a model's variables.


def with_flags(value: Any) -> Any:
    """Text, or JSON values with text in them."""
    if isinstance(value, dict):
        return {key: with_flags(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(with_flags, value))
    return re.sub(r"`(\w+)=([^`]*)`", _flag, value) if isinstance(value, str) else value


def _flag(found: re.Match[str]) -> str:
    name, value = RENAMED.get(found[1], found[1]), found[2]
    if name not in ARGUMENTS or (name in AXES and value):
        return found[0]
    value = "" if value == "True" else value.strip("{}").replace('": ', "=").replace('"', "")
    return f"--{name.replace('_', '-')} {value}".rstrip()
