"""A policy that holds a whole ONNX model, and so needs no file."""

import base64
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from psrl_pyomo.mdp.playable import Controller
from psrl_pyomo.mdp.system_policies import FunctionPolicy, SystemPolicy
from psrl_pyomo.portable.interface import is_whole, with_null_ends
from psrl_pyomo.portable.onnx_models import OnnxModel


@dataclass(frozen=True, eq=False, repr=False)
class NetworkPolicy(SystemPolicy):
    """Its output is fitted to `actions`, which is a space of `portable.interface`."""

    model: bytes
    actions: Mapping[str, Any]
    reading: Mapping[str, str]  # The choices that leave no doubt of how it is played.
    observations: Mapping[str, Any]

    @cached_property
    def _loaded(self) -> FunctionPolicy:
        spaces = {"actions": self.actions, "observations": self.observations}
        return FunctionPolicy(self.describe(), None, OnnxModel(self.model, self.reading), interface=lambda: spaces)

    def start(self, random: np.random.Generator) -> Controller:
        return self._loaded.start(random)

    def document(self) -> dict[str, Any]:
        stored = {"onnx": base64.b64encode(self.model).decode(), "actions": with_null_ends(self.actions)}
        return stored | {"reading": dict(self.reading), "observations": _without_ranges(self.observations)}

    def describe(self) -> str:
        return f"an ONNX model of {len(self.model):,} bytes"

    @property
    def draws(self) -> bool:
        return False

    @property
    def takes_mask(self) -> bool:
        return self._loaded.takes_mask


def _without_ranges(space: Mapping[str, Any]) -> dict[str, Any]:
    """Keep what feeding a model needs. JSON has no infinity."""
    if isinstance(parts := space.get("parts"), Mapping):
        return {"parts": {key: _without_ranges(part) for key, part in parts.items()}}
    if parts is not None:
        return {"parts": list(map(_without_ranges, parts))}
    return {key: value for key, value in space.items() if is_whole(space) or key not in ("low", "high")}
