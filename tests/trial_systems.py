"""A small simulator and policies for it, as files, so that workers can load them."""

import numpy as np
from helpers import write

WALK = '''
import os, random, time
from pathlib import Path

import gymnasium as gym
import numpy as np


class Walk(gym.Env):
    """Two steps. Action 1 costs 1 and not 3, and at the first step is unsafe with chance `risk`."""

    observation_space = gym.spaces.Box(0, 1, (2,), np.float64)
    action_space = gym.spaces.Discrete(2)

    def __init__(self, risk=0.1, source="seed", trouble=None, flags=True):
        self.risk, self.source, self.trouble, self.flags = risk, source, trouble, flags
        self.own = np.random.default_rng(7)
        self.layout = np.random.default_rng().random() if source == "layout" else 0.0

    def draw(self):
        shared = self.source in ("global", "constant")
        return (np.random if shared else self.own if self.source == "own" else self.np_random).random()

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        if self.source == "constant":
            np.random.seed(0)
        self.steps, self.seed = 0, seed
        return np.array([self.draw(), self.layout]), {}

    def step(self, action):
        self.steps += 1
        chance = self.draw()
        if self.trouble and self.steps == 1 and self.seed == int(Path("victim").read_text()):
            self.misbehave()
        unsafe = bool(action == 1 and self.steps == 1 and chance < self.risk)
        info = {"unsafe": unsafe} if self.flags else {}
        return np.array([chance, self.steps / 2]), 2.0 * action - 3, unsafe or self.steps == 2, False, info

    def misbehave(self):
        if self.trouble == "raise":
            raise ValueError("stuck")
        if self.trouble == "hang":
            time.sleep(600)
        if self.trouble == "swallow":
            try:
                time.sleep(600)
            except BaseException:
                return
        if self.trouble == "deaf":
            __import__("signal").signal(14, 1)
            time.sleep(600)
        if self.trouble == "die" or (self.trouble == "die once" and not Path("died").exists()):
            Path("died").touch()
            os._exit(1)
'''
POLICIES = """
import random
import numpy as np

own, python_own = np.random.default_rng(0), random.Random(0)

def careful(observation):
    return 0

def bold(observation):
    return 1

def dicey(observation):
    return int(own.random() + python_own.random() + np.random.random() + random.random() < 1.5)
"""


def walk(p=0.1, policies=POLICIES, **args):
    """It writes `walk.py` and `agent.py` here."""
    write("walk.py", WALK)
    write("agent.py", policies)
    return {"p": p, "environment": {"id": "walk.py:Walk", "args": args}}


def save_linear(path, weights, offsets=0, **keys):
    import onnx
    from onnx import TensorProto, helper, numpy_helper

    weights = np.array(weights, dtype=np.float32)
    ends = [
        helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", size])
        for name, size in zip("xy", weights.shape, strict=True)
    ]
    graph = helper.make_graph(
        [helper.make_node("MatMul", ["x", "w"], ["z"]), helper.make_node("Add", ["z", "b"], ["y"])],
        "linear",
        ends[:1],
        ends[1:],
        [numpy_helper.from_array(weights, "w"), numpy_helper.from_array(np.array(offsets, dtype=np.float32), "b")],
    )
    onnx.save(helper.make_model(graph, ir_version=9, opset_imports=[helper.make_opsetid("", 17)]), path, **keys)
