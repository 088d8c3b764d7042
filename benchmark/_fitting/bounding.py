"""The error in each state's rate, told apart from the noise.

Each interval gives the constant push on the rates that takes the model from one sample to the next. Noise
enters it divided by the interval, so pushes are averaged, over as few intervals as let the error stand out.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy.signal import convolve

from benchmark._fitting.data import Intervals
from benchmark._fitting.flow import Flow
from envs.model import Equation, equation
from envs.utils.types import Array

_PEAK = 0.999  # the quantile that stands for the largest, so that one glitch in a long log does not
_MARGIN = 1.5  # other runs go a little further, and a mean over an interval is below the peak within it
_STANDS_OUT = 2.0  # times the peak of the noise alone


@dataclass(frozen=True)
class Bound:
    """One of each for each state."""

    error: Array
    noise: Array  # the standard deviation of a sample
    averaged: Array  # the time over which the pushes were averaged, or zero
    swamped: np.ndarray  # the error never stood out of the noise


def bound(rate: Equation, p: Array, data: Intervals, period: float, window: int, noisy: bool) -> Bound:
    x, u, t, _ = rate.function.sx_in()
    nx, push, h = rate.size, ca.SX.sym("push", rate.size), data.lengths[:, None]
    flow = Flow(equation("pushed", rate(x, u, t, p) + push, x=x, u=u, t=t, p=push), data, period)
    flow.adapt(np.zeros(nx))
    ends, S = (part[:, 1] for part in flow.predict(data.first, np.arange(len(h))[:, None], np.zeros(nx)))
    known = np.isfinite(ends.sum(axis=1) + S.sum(axis=(1, 2)))
    missed, S = np.where(known[:, None], data.last - ends, 0), np.where(known[:, None, None], S, 0)
    # White noise makes neighbouring misses oppose each other, which no slower error does.
    opposed = (missed[:-2] * (missed[2:] - missed[1:-1])).mean(axis=0)
    # A state that settles within an interval forgets its sample's noise. What is white there counts as noise.
    memory = np.diagonal(S.mean(axis=0))
    white = (np.diff(missed, axis=0) ** 2).mean(axis=0) / (2 * (1 + memory + memory**2))
    noise = np.sqrt(np.where(np.abs(memory) < 0.5, white, opposed.clip(0))) * noisy
    # Made-up noise of that size goes through the same steps, to show what noise alone would give.
    e = noise * np.random.default_rng(0).standard_normal((len(h) + 1, nx))
    made_up = e[1:] - (S[..., :nx] @ e[:-1, :, None])[..., 0]
    pushes = np.linalg.pinv(S[..., nx:]) @ np.stack([missed, made_up], axis=2)

    error, averaged, swamped, count = np.zeros(nx), np.zeros(nx), np.ones(nx, bool), 1
    while swamped.any() and count <= window:
        # A parabola, which makes the mean a least-squares slope.
        weights = (np.arange(1.0, count + 1) * np.arange(count, 0, -1))[:, None, None]
        means = [
            convolve(pushes[rows] * h[rows, None], weights, "valid")
            / convolve(h[rows, None], weights, "valid")
            for rows in data.stretches
            if len(rows) >= count
        ]
        peak, by_noise = np.quantile(np.abs(np.concatenate(means)), _PEAK, axis=0).T
        error[swamped], averaged[swamped] = _MARGIN * peak[swamped], (count > 1) * count * np.median(h)
        swamped &= peak < _STANDS_OUT * by_noise
        count += (count + 1) // 2
    return Bound(error, noise, averaged, swamped)
