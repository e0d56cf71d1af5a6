from pathlib import Path

import onnxruntime

session = onnxruntime.InferenceSession(str(Path(__file__).with_name("policy.onnx")))


def named(observation):
    return session.run(["continuous_actions"], {"obs_0": observation[None]})[0][0]
