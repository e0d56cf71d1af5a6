"""A policy that holds a whole ONNX model, and so needs no file."""

import base64
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from psrl_pyomo.mdp.playable import Controller
from psrl_pyomo.mdp.system_policies import FunctionPolicy, SystemPolicy
from psrl_pyomo.portable.agents import OnnxModel
from psrl_pyomo.portable.interface import with_null_ends


@dataclass(frozen=True, eq=False, repr=False)
class NetworkPolicy(SystemPolicy):
    """Its output is fitted to `actions`, which is a space of `portable.interface`."""

    model: bytes
    actions: Mapping[str, Any]

    @cached_property
    def _loaded(self) -> FunctionPolicy:
        return FunctionPolicy(self.describe(), None, OnnxModel(self.model), interface=lambda: {"actions": self.actions})

    def start(self, random: np.random.Generator) -> Controller:
        return self._loaded.start(random)

    def document(self) -> dict[str, Any]:
        return {"onnx": base64.b64encode(self.model).decode(), "actions": with_null_ends(self.actions)}

    def describe(self) -> str:
        return f"an ONNX model of {len(self.model):,} bytes"

    @property
    def draws(self) -> bool:
        return False

    @property
    def takes_mask(self) -> bool:
        return self._loaded.takes_mask
