"""Calling a user's policy, in whichever form it was written."""

import inspect
import marshal
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from psrl_pyomo.errors import InputError
from psrl_pyomo.portable.interface import flat, is_whole

MASK_NAMES = ("action_mask", "action_masks")
FORMS = "a function of the observation, an object with `predict` or `act`, or a class of those"
Act = Callable[..., Any]  # It takes an observation, and after it the action mask if the agent takes one.


def is_agent(value: Any) -> bool:
    return callable(value) or any(callable(getattr(value, name, None)) for name in ("predict", "act"))


class Agent:
    """A class, or a function of no arguments, makes the policy anew for each episode. Any `reset` is called first.

    `actions` gives the space of actions, for a model whose output has to be fitted to it.
    """

    def __init__(self, source: Any, actions: Callable[[], Any]) -> None:
        self._make = source if isinstance(source, Tuned) or _is_maker(source) else None
        self.policy, self._actions = source if self._make is None else source(), actions
        if not is_agent(self.policy):
            raise InputError(f"it gives a {type(self.policy).__name__}, and a policy is {FORMS}.")
        is_model = _is_recurrent(self.policy) or all(hasattr(self.policy, one) for one in ("get_params", "predict"))
        if is_model and not inspect.isclass(source) and not isinstance(source, Tuned):
            self._make = None  # It loads a library's model, which is slow, and which keeps no memory itself.
        self._method_name = _method_name(self.policy)
        self.parameters = _parameters(getattr(self.policy, self._method_name, self.policy))
        self._mask_name = next((name for name in MASK_NAMES if name in self.parameters), None)
        self.takes_mask = self._mask_name is not None or getattr(self.policy, "takes_mask", None) is True
        asked = self.parameters.get("deterministic")
        # Its user may well deploy the likeliest action instead.
        self.samples = asked is not None and asked.default is False
        self.lasts = self._make is None  # Whether one object plays every episode.
        self.is_plain = self.lasts and not self._method_name and not hasattr(self.policy, "reset")

    def begin(self) -> Act:
        """For one episode."""
        policy = self.policy if self._make is None else self._make()
        if callable(getattr(policy, "reset", None)):
            policy.reset()
        method = getattr(policy, self._method_name, policy)
        if isinstance(policy, OnnxModel):
            return lambda seen, mask=None: fitted_action(method(seen, mask), self._actions(), mask)
        if self._method_name == "predict" and (hasattr(policy, "get_params") or "X" in self.parameters):
            return lambda seen: fitted_action(method([flat(seen)]), self._actions())
        if self._method_name == "predict":
            method = _Recurrent(method, self.parameters)
        return method if self._mask_name is None else partial(_with_mask, method, self._mask_name)


class Tuned:
    """It calls a controller for each episode, whatever that returns, and with a copy of the gains."""

    def __init__(self, controller: Callable[..., Any], gains: Mapping[str, Any]) -> None:
        self._controller = controller
        self._packed = marshal.dumps(dict(gains))  # Far quicker than a deep copy, for the weights of a network.

    def __call__(self) -> Any:
        return self._controller(**marshal.loads(self._packed))


def _parameters(function: Any) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(getattr(function, "forward", function)).parameters
    except (TypeError, ValueError):  # It is compiled code.
        return {"observation": inspect.Parameter("observation", inspect.Parameter.POSITIONAL_ONLY)}


def _is_maker(source: Any) -> bool:
    return inspect.isclass(source) or (inspect.isfunction(source) and not _parameters(source))


def _is_recurrent(policy: Any) -> bool:
    """Whether it has the `predict` of Stable-Baselines3, whose caller keeps any memory."""
    return hasattr(policy, "predict") and "episode_start" in _parameters(policy.predict)


def _method_name(policy: Any) -> str:
    """Empty if the policy itself is called. A network of Stable-Baselines3 can be, but gives no action then."""
    if _is_recurrent(policy):
        return "predict"
    return "" if callable(policy) else "act" if hasattr(policy, "act") else "predict"


def _with_mask(method: Act, name: str, observation: Any, mask: Any = None) -> Any:
    return method(observation, **{name: mask})


class _Recurrent:
    """`predict` as Stable-Baselines3 has it, which gives the action and a state to be handed back."""

    def __init__(self, predict: Act, parameters: Mapping[str, Any]) -> None:
        self._predict, self._names, self._state, self._first = predict, parameters, None, True

    def __call__(self, observation: Any, **mask: Any) -> Any:
        offered = {"state": self._state, "episode_start": self._first}
        later = list(self._names)[1:]  # The observation itself may be called `state`.
        answer = self._predict(observation, **{name: offered[name] for name in later if name in offered}, **mask)
        if isinstance(answer, tuple) and len(answer) == 2 and (answer[1] is None or "episode_start" in later):
            answer, self._state = answer
        self._first = False
        return answer.item() if getattr(answer, "shape", None) == () else answer


def fitted_action(output: Any, space: Mapping[str, Any] | None, mask: Any = None) -> Any:
    """A model's output for one observation. Scores give the best allowed action, and a Box's actions are clipped."""
    import numpy as np  # Any such model has loaded it already.

    if not space or "shape" not in space:
        raise InputError("its output can only be fitted to a known Discrete or Box of actions. Wrap it in a function.")
    values, size = np.ravel(output), math.prod(space["shape"])
    if values.dtype.kind in "OU":
        return values.tolist()[0]  # An action's name.
    if not np.isfinite(values).all():
        raise InputError(f"it gave {values.tolist()!r:.60}, which is not finite.")
    low, high = space["low"], space["high"]
    if is_whole(space) and size == 1 < len(values):
        if high[0] - low[0] + 1 not in (len(values), math.inf):
            raise InputError(f"it gives {len(values)} scores, and there are {high[0] - low[0] + 1:g} actions.")
        values = low[0] + np.argmax(values if mask is None else np.where(flat(mask), values, -np.inf), keepdims=True)
    if len(values) != size or (is_whole(space) and (values != values.round()).any()):
        raise InputError(f"it gave {values.tolist()!r:.60}, which is no action. Wrap it in a function.")
    action = (values if is_whole(space) else values.clip(low, high)).astype(space["dtype"])
    return action.reshape(space["shape"]) if space["shape"] else action.item()


class OnnxModel:
    """It has one input for the observation, or one for each key of a Dict, and may have one for the action mask."""

    def __init__(self, model: Any) -> None:
        """From a file's path, or from its content."""
        try:
            import onnxruntime
        except ImportError:
            raise InputError("an ONNX model needs ONNX Runtime. Install it with `pip install onnxruntime`.") from None
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1  # Threads may change the last digits.
        options.log_severity_level = 4
        source = model if isinstance(model, bytes) else str(model)
        self._session = onnxruntime.InferenceSession(source, options, providers=["CPUExecutionProvider"])
        self._inputs = [(one.name, one.type, one.shape) for one in self._session.get_inputs()]
        outputs = [one.name for one in self._session.get_outputs()]
        self._output = next((name for name in outputs if name.lower() in ("action", "actions")), outputs[0])
        self._read = [name for name, _, _ in self._inputs if name not in MASK_NAMES]
        self.takes_mask = len(self._read) < len(self._inputs)

    def __call__(self, observation: Any, mask: Any = None) -> Any:
        import numpy as np

        given = dict(observation) if isinstance(observation, Mapping) else {}
        if len(self._read) == 1 and self._read[0] not in given:
            given[self._read[0]] = observation
        feed = {}
        for name, kind, shape in self._inputs:
            if (value := given.get(name, mask if name in MASK_NAMES else None)) is None:
                raise InputError(f"nothing feeds its input {name!r}. Wrap the model in a class that does.")
            dtype = {"float": "float32", "double": "float64"}.get(kind[7:-1], kind[7:-1])  # As in tensor(float).
            entries = np.asarray(value if isinstance(value, np.ndarray) else flat(value), dtype)
            sizes = [size if isinstance(size, int) else 1 for size in shape]
            if entries.size != math.prod(sizes):
                raise InputError(f"its input {name!r} has the shape {shape}, and there are {entries.size} reading(s).")
            feed[name] = entries.reshape(sizes)
        return self._session.run([self._output], feed)[0]
