"""The two kinds of true plant: equations, and a black box that is stepped."""

from __future__ import annotations

import contextlib
import functools
import inspect
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from envs.model import Equation, equation
from envs.physics.sources import class_digest
from envs.symbolic.graphs import mentions
from envs.symbolic.tracing import trace_vector
from envs.utils import checks
from envs.utils.readonly import Parameters
from envs.utils.types import Array

_SAMPLE_EVERY = 1e-3  # as equations are checked, in a plant whose time is in seconds
_FEWEST_SAMPLES, _MOST_SAMPLES = 10, 100  # in a period


class PlantError(RuntimeError):
    """The true plant failed. It is no fault of the controller's."""


@dataclass(frozen=True)
class Equations:
    dynamics: Callable[..., Any]
    hidden: Array


def equations(dynamics: Callable[..., Any], hidden: ArrayLike = ()) -> Equations:
    """A truth whose `dynamics` has more states than the model. They come last, and start at `hidden`."""
    return Equations(dynamics, checks.vector("hidden", hidden))


@dataclass(frozen=True)
class Traced:
    """`rate(x, u, t, p)`, of the model's states and then the hidden ones."""

    rate: Equation
    hidden: Array
    timed: bool
    takes_parameters: bool


def traced(
    truth: Equations, sizes: tuple[int, int], nominal: Mapping[str, float], varied: tuple[str, ...]
) -> Traced:
    count = sizes[0] + len(truth.hidden)
    x, u, t, p = ca.SX.sym("x", count), ca.SX.sym("u", sizes[1]), ca.SX.sym("t"), ca.SX.sym("p", len(varied))
    values = Parameters({**nominal, **dict(zip(varied, p.nonzeros(), strict=True))})
    rate = trace_vector("truth", truth.dynamics, x, u, size=count, t=ca.SX(t), p=values)
    takes_parameters = any(mentions(rate, entry) for entry in ca.vertsplit(p))
    return Traced(
        equation("truth", rate, x=x, u=u, t=t, p=p), truth.hidden, mentions(rate, t), takes_parameters
    )


class Exchange(NamedTuple):
    """A simulator holds `acting` for `span`, writes its state to `sample`, and calls `score`.

    That sets the next `acting` and `span`. A `span` of zero ends the period.
    """

    acting: Array
    span: Array
    sample: Array
    score: Callable[[], None]


class Rig:
    """One running simulator."""

    def reset(self, x0: Array, seed: int, t: float) -> None:
        raise NotImplementedError

    def advance(self, u: Array, dt: float) -> Any:
        """Hold `u` for `dt`, and return the state."""
        raise NotImplementedError

    def run_period(self, exchange: Exchange) -> None:
        acting, span, sample, score = exchange
        while dt := span.item():
            x = self.advance(acting.copy(), dt)
            usual = type(x) is np.ndarray and x.shape == sample.shape and x.dtype == sample.dtype
            sample[...] = (
                x if usual and math.isfinite(sum(x.tolist())) else checks.vector("its state", x, len(sample))
            )
            score()

    def close(self) -> None:
        pass


class BlackBox:
    """A description of a simulator, from which each environment opens a `Rig` of its own."""

    name: str  # in messages
    seeded = False  # its runs may depend on the seed
    files: tuple[Path, ...] = ()  # that it was read from

    def open(self, step: float) -> Rig:
        """`step` is the usual time between samples."""
        raise NotImplementedError

    def digest(self) -> str:
        """Of all that decides how it moves, the same on every machine."""
        raise NotImplementedError

    def check(self, nx: int, nu: int) -> None:
        """Raise a ValueError if it is known not to have these numbers of states and inputs."""

    def samples(self, period: float) -> int:
        """How many steps it takes in a period. The score sees the state after each."""
        return min(max(math.ceil(period / _SAMPLE_EVERY - 1e-9), _FEWEST_SAMPLES), _MOST_SAMPLES)


class PythonClass(BlackBox):
    seeded = True

    def __init__(self, build: Any, cls: type) -> None:
        self._build, self.name = build, cls.__name__
        for method, arguments in (("reset", "x0, seed"), ("advance", "u, dt")):
            if not callable(getattr(cls, method, None)):
                raise TypeError(f"truth: the class {self.name} needs a method {method}(self, {arguments})")
        try:
            inspect.signature(build).bind()
        except TypeError as error:
            raise TypeError(f"truth: {self.name} is built with no arguments, but is {error}") from None
        self._digest, self.files = class_digest(build)

    def open(self, step: float) -> Rig:
        return _PythonRig(self._build())

    def digest(self) -> str:
        return self._digest


class _PythonRig(Rig):
    def __init__(self, plant: Any) -> None:
        self._plant, self._asks_time = plant, False
        with contextlib.suppress(ValueError):  # a compiled method may have no signature
            self._asks_time = "t" in list(inspect.signature(plant.reset).parameters)[2:]

    def reset(self, x0: Array, seed: int, t: float) -> None:
        self._plant.reset(x0, seed, **({"t": t} if self._asks_time else {}))

    def advance(self, u: Array, dt: float) -> Any:
        return self._plant.advance(u, dt)

    def close(self) -> None:
        if callable(close := getattr(self._plant, "close", None)):
            close()


def existing_file(file: str | os.PathLike[str]) -> Path:
    if not isinstance(file, str | os.PathLike):
        raise TypeError(f"file must be a path, not {file!r:.80}")
    if not os.path.isfile(file):
        raise FileNotFoundError(f"there is no file {os.fspath(file)!r:.200}")
    return Path(os.path.abspath(file))


def checked_truth(truth: Any) -> Equations | BlackBox | None:
    if truth is None or isinstance(truth, Equations | BlackBox):
        return truth
    if inspect.isclass(cls := truth.func if isinstance(truth, functools.partial) else truth):
        return PythonClass(truth, cls)
    if hasattr(truth, "advance"):
        raise TypeError(
            f"truth takes the class {type(truth).__name__} and not one of its objects, since each "
            "environment builds its own. To pass it arguments, use functools.partial"
        )
    if not callable(truth):
        raise TypeError(
            "truth must be a function like dynamics, a class with reset and advance, or the result of "
            f"physics.equations, physics.mujoco or physics.fmu, not {truth!r:.80}"
        )
    return equations(truth)
