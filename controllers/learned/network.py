"""A trained policy as plain arrays: it runs without torch and is stored without pickle."""

from __future__ import annotations

import dataclasses
import json
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from envs.rl.loop import SHIELD
from envs.rl.scaling import Scaling
from envs.utils import checks

FORMAT = 1
MAX_BYTES = 2**28
_ACTIVATIONS: dict[str, Any] = {
    "tanh": np.tanh,
    "relu": lambda z: np.maximum(z, 0.0),
    "clip": lambda z: np.minimum(np.maximum(z, -1.0), 1.0),
}


@dataclasses.dataclass(frozen=True)
class Network:
    """Dense layers `(weights, bias, activation)` from features to an action in [−1, 1]."""

    layers: list[tuple[Any, Any, str]]
    scaling: Scaling
    #: How the policy was made: the command, seed, steps, times and validation scores.
    training: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __call__(self, features: Any) -> Any:
        for weights, bias, activation in self.layers:
            features = _ACTIVATIONS[activation](features.dot(weights) + bias)
        return features

    def save(self, file: IO[bytes]) -> None:
        header = {
            "format": FORMAT,
            "activations": [activation for _, _, activation in self.layers],
            "scaling": self.scaling.to_json(),
            "training": self.training,
        }
        arrays: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)}
        for k, (weights, bias, _) in enumerate(self.layers):
            with np.errstate(over="ignore"):
                half = weights.astype(np.float16)
            arrays |= {f"weights_{k}": half if np.array_equal(half, weights) else weights, f"bias_{k}": bias}
        np.savez_compressed(file, **arrays)

    @classmethod
    def load(cls, path: Path) -> Network:
        try:
            with zipfile.ZipFile(path) as archive:
                if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
                    raise ValueError(f"it unpacks to more than {MAX_BYTES >> 20} MiB")
                if broken := archive.testzip():
                    raise ValueError(f"its entry {broken!r} fails its checksum")
            with np.load(path, allow_pickle=False) as arrays:
                return cls._from_arrays(arrays)
        except Exception as error:  # zipfile and NumPy raise many kinds on a damaged archive
            raise ValueError(
                f"cannot load {path}, which is damaged or not a policy from train: {error}"
            ) from error

    @classmethod
    def _from_arrays(cls, arrays: Any) -> Network:
        header = json.loads(arrays["header"].tobytes())
        if header["format"] != FORMAT:
            raise ValueError(f"it has format {header['format']!r}, which needs a newer SafeTrack")
        layers = [
            (
                _finite(arrays, f"weights_{k}"),
                _finite(arrays, f"bias_{k}"),
                checks.choice("activation", name, _ACTIVATIONS),
            )
            for k, name in enumerate(header["activations"])
        ]
        scaling = Scaling.from_json(header["scaling"])
        if "--shield" in header["training"].get("command", "").split():  # in older files nothing else says so
            scaling = dataclasses.replace(scaling, loop=dataclasses.replace(scaling.loop, behind=(SHIELD,)))
        network = cls(layers, scaling, header["training"])
        if network(np.zeros(len(layers[0][0]))).shape != network.scaling.u_min.shape:
            raise ValueError("its layers do not give one number for each input")
        return network


def _finite(arrays: Any, name: str) -> Any:
    values = arrays[name].astype(np.float32)
    if not np.isfinite(values).all():
        raise ValueError(f"{name} is not finite")
    return values
