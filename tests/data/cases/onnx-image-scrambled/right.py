from pathlib import Path

import numpy as np
import onnxruntime

session = onnxruntime.InferenceSession(str(Path(__file__).with_name("policy.onnx")))


def transposed(observation):
    return int(session.run(None, {"image": observation.transpose(2, 0, 1)[None].astype(np.float32)})[0].argmax())
