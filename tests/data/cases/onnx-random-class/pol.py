from pathlib import Path

import onnxruntime


class Agent:
    def __init__(self):
        self.session = onnxruntime.InferenceSession(str(Path(__file__).with_name("noisy.onnx")))

    def act(self, observation):
        return self.session.run(None, {"obs": observation[None]})[0][0]
