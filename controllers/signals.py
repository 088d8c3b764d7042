"""What a controller shows of itself during an episode: its `signals`."""

from __future__ import annotations

import numbers

import numpy as np

from controllers.wrapper import Wrapper
from envs.utils.types import Array

MAX_SIGNALS = 1000


class Signals:
    """The signals of a controller and of all that it wraps, period by period."""

    def __init__(self, controller: object) -> None:
        self._parts = [controller]
        while isinstance(self._parts[0], Wrapper):
            self._parts.insert(0, self._parts[0].controller)
        self._values: dict[str, dict[int, float]] = {}

    def read(self, period: int) -> None:
        """Anything but a number is passed over: the attribute may be older than this use of it."""
        for part in self._parts:
            if isinstance(part, Wrapper) and "signals" not in vars(part) and _passes_on(type(part)):
                continue
            if isinstance(signals := getattr(part, "signals", None), dict):
                for name, value in signals.items():
                    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
                        value = value.item()
                    if isinstance(value, numbers.Real):
                        self._keep(str(name), period, float(value))

    def _keep(self, name: str, period: int, value: float) -> None:
        if name in self._values or len(self._values) < MAX_SIGNALS:
            self._values.setdefault(name, {})[period] = value

    def columns(self, samples: int) -> dict[str, Array]:
        """NaN where a signal had no value, as at the last sample."""
        columns = {name: np.full(samples, np.nan) for name in self._values}
        for name, values in self._values.items():
            columns[name][list(values)] = list(values.values())
        return columns


def _passes_on(kind: type[Wrapper]) -> bool:
    return kind.signals is Wrapper.signals
