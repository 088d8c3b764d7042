"""A model that Stable-Baselines3 saved, trained on the raw environment or on the RL-ready one."""

from __future__ import annotations

import importlib.util
import io
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from controllers.base import Controller, Unsupported
from controllers.learned.policy import Trained, missing_from, require_finite
from controllers.text import ControllerText
from controllers.user_code import describe_error
from envs import Scenario
from envs.rl.features import Encoder
from envs.rl.loop import Loop, behind
from envs.rl.scaling import SPACE_ATTRIBUTE, Scaling
from envs.utils import extras
from envs.utils.types import Array


class SavedModel:
    """Checks the file at once, without torch. Nothing is unpickled until a controller is built."""

    def __init__(self, path: Path) -> None:
        self._path, self._content = path, path.read_bytes()
        try:
            with zipfile.ZipFile(io.BytesIO(self._content)) as archive:
                if broken := archive.testzip():
                    raise ValueError(f"its entry {broken!r} fails its checksum")
                archive.getinfo("policy.pth")
                data = json.loads(archive.read("data"))
            stored = data["observation_space"].get(SPACE_ATTRIBUTE)
            self._scaling = None if stored is None else Scaling.from_json(stored)
        except Exception as error:  # zipfile raises many kinds on a damaged archive
            raise ValueError(
                f"cannot load {path}, which is damaged or not a Stable-Baselines3 model: {error}"
            ) from error
        if importlib.util.find_spec("stable_baselines3") is None:
            extras.require("stable_baselines3", "rl")

    def controller(self, scenario: Scenario) -> Controller:
        if self._scaling is not None:
            return self.trained(scenario).policy(scenario)
        predict = _Predictor(self)
        self._check_raw(scenario, predict.policy.observation_space, predict.policy.action_space)
        self._check_not_normalised(scenario, predict.attributes)
        return _RawPolicy(scenario, predict)

    def trained(self, scenario: Scenario) -> Trained:
        if self._scaling is None:
            raise Unsupported(f"{self._path} is no correction: train one on for_rl(env, base=…)")
        predict = _Predictor(self)
        if not self._scaling.mismatch(scenario):
            if (actions := predict.policy.action_space) != spaces.Box(-1.0, 1.0, (scenario.nu,), np.float32):
                raise Unsupported(f"{self._path} acts in {actions}: a wrapper on for_rl changed the actions")
            self._check_not_normalised(scenario, predict.attributes)
        return Trained(predict, self._scaling, str(self._path))

    def load_policy(self) -> tuple[Any, dict[str, Any]]:
        """The policy and the model's attributes. The algorithm around them, and its buffer, are not built."""
        save_util = extras.require("stable_baselines3.common.save_util", "rl")
        try:
            data, parameters, _ = save_util.load_from_zip_file(io.BytesIO(self._content), device="cpu")
            keywords = {key: value for key, value in data["policy_kwargs"].items() if key != "device"}
            if data.get("use_sde"):
                keywords["use_sde"] = True
            policy = data["policy_class"](
                data["observation_space"], data["action_space"], lambda _: 0.0, **keywords
            )
            policy.load_state_dict(parameters["policy"])
        except Exception as error:
            raise ValueError(f"cannot load {self._path}: {describe_error(error)}") from error
        if hasattr(policy, "lstm_actor"):
            raise ValueError(
                f"{self._path} is recurrent; score it through a Controller class that keeps its state"
            )
        if not all(values.isfinite().all() for values in policy.parameters()):
            raise ValueError(f"{self._path} has weights that are not finite: its training diverged")
        return policy, data

    def _check_not_normalised(self, scenario: Scenario, data: dict[str, Any]) -> None:
        """VecNormalize leaves the spaces as they were. Only the last observations in the file betray it."""
        seen, original = data.get("_last_obs"), data.get("_last_original_obs")
        if seen is None or original is None:
            return
        advice = "Train on for_rl(env) with norm_obs=False, or score it through a Controller class"
        if self._scaling is None and original.dtype == np.float64:
            normalised = seen.dtype != original.dtype  # whatever it normalises becomes float32
        else:
            normalised = self._are_genuine(scenario, original).all() > self._are_genuine(scenario, seen).all()
            # An on-policy algorithm, which has no replay buffer, keeps originals only behind VecNormalize.
            if not normalised and "buffer_size" not in data and not self._can_tell(scenario, original):
                raise ValueError(
                    f"{self._path} was trained behind VecNormalize, and the file does not show whether that "
                    f"changed the observations. {advice}"
                )
        if normalised:
            raise ValueError(
                f"{self._path} was trained behind VecNormalize, whose statistics are not in the file. "
                + advice
            )

    def _can_tell(self, scenario: Scenario, original: Any) -> bool:
        """A raw `v` shows nothing if it was of another reference, or if a centred one looks genuine too."""
        if self._scaling is not None:
            return True
        centred = np.zeros_like(original)
        return self._are_genuine(scenario, original).all() and not self._are_genuine(scenario, centred).any()

    def _are_genuine(self, scenario: Scenario, observations: Any) -> Any:
        """Features must be those of the state that they describe, and a raw `v` must be on the reference."""
        if self._scaling is not None:
            encode = Encoder(scenario, self._scaling, len(observations))
            # Rounding to float32 may have put a time on the other side of a jump of the reference.
            nudged = (encode(encode.invert(observations + nudge)) for nudge in (0.0, -1e-6, 1e-6))
            newest = observations[:, : encode.observed]
            misfits = [np.abs(features[:, : encode.observed] - newest).max(axis=1) for features in nudged]
            return np.min(misfits, axis=0) < 0.01
        path, scale = scenario.reference_path, scenario.scales.reference
        reach = 0.01 + np.abs(np.diff(path, axis=0) / scale).max()
        return np.array(
            [np.abs((path - v) / scale).max(axis=1).min() < reach for v in scenario.split(observations)[1]]
        )

    def _check_raw(self, scenario: Scenario, observations: Any, actions: Any) -> None:
        """A raw environment leaves no name in the model, so its sizes and limits must tell."""
        advice = "It was trained on another scenario, or behind a wrapper other than for_rl"
        size = scenario.nx + scenario.nv
        if not isinstance(observations, spaces.Box) or observations.shape != (size,):
            raise Unsupported(
                f"{self._path} observes {observations}, but {scenario.name} gives {size} numbers. {advice}"
            )
        if not (
            isinstance(actions, spaces.Box)
            and actions.shape == (scenario.nu,)
            and np.allclose([actions.low, actions.high], [scenario.u_min, scenario.u_max], rtol=1e-6, atol=0)
        ):
            raise Unsupported(
                f"{self._path} acts in {actions}, but the inputs of {scenario.name} go from "
                f"{scenario.u_min.tolist()} to {scenario.u_max.tolist()}. {advice}"
            )


class _Predictor:
    """A saved model's deterministic action. A copy loads the model again, as not all of torch is copyable."""

    def __init__(self, model: SavedModel) -> None:
        self._model = model
        self.policy, self.attributes = model.load_policy()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Predictor, (self._model,)

    def __call__(self, obs: Any) -> Any:
        return self.policy.predict(obs, deterministic=True)[0]


class _RawPolicy(Controller):
    def __init__(self, scenario: Scenario, predict: Any) -> None:
        super().__init__(scenario)
        self._predict = predict

    def act(self, obs: Array) -> Array:
        return np.asarray(self._predict(require_finite(self.check_observation(obs))), dtype=np.float64)

    def missing_from(self, text: ControllerText, position: int) -> str | None:
        return missing_from(Loop(behind=behind(self._predict.policy.observation_space)), text, position)
