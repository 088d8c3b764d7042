"""Drawing the samples' noise, and weighing it by their costs."""

from __future__ import annotations

import math

import numpy as np

from controllers._jit import jit
from envs.utils.types import Array

_UNDERFLOW = 40.0  # temperatures above the least cost, from which a weight is nothing


@jit("void(f8[:, ::1], f8[:, ::1], f8[::1], f8[:, :, ::1])")
def spread_bumps(uniform: Array, normal: Array, heights: Array, noise: Array) -> None:
    """Each pair of samples gets a triangular bump and its negative, of a random width, place and direction.

    A sample that changes one part of the plan is judged for that part. With noise throughout, a gain far
    ahead would carry the noise of the near stages into the plan.
    """
    stages, nu, _ = noise.shape
    pairs = len(heights)
    slopes, places = np.empty(pairs), np.empty(pairs)
    for j in range(pairs):
        slopes[j] = math.exp(-uniform[0, j] * math.log(stages))
        places[j] = math.floor(stages * uniform[1, j] ** 2)  # most are near, where the plan is about to act
    for k in range(stages):
        for i in range(nu):
            for j in range(pairs):
                value = max(1 - abs(k - places[j]) * slopes[j], 0.0) * heights[j] * normal[i, j]
                noise[k, i, j], noise[k, i, pairs + j] = value, -value


@jit("void(f8[:, :, ::1], f8[::1], i8, f8[::1], f8[::1], f8[:, :, ::1])")
def weighted_means(
    noise: Array, costs: Array, best: int, temperatures: Array, steps: Array, means: Array
) -> None:
    """The best sample's noise, and then each of `steps` times the mean under exp(−cost / temperature)."""
    stages, nu, count = noise.shape
    weights = np.empty(count)
    for t in range(len(temperatures)):
        total = 0.0
        for j in range(count):
            excess = (costs[j] - costs[best]) / temperatures[t] if costs[j] > costs[best] else 0.0
            weights[j] = math.exp(-excess) if excess < _UNDERFLOW else 0.0
            total += weights[j]
        for k in range(stages):
            for i in range(nu):
                mean = 0.0
                for j in range(count):
                    mean += weights[j] * noise[k, i, j]
                means[k, i, 0] = noise[k, i, best]
                for s in range(len(steps)):
                    means[k, i, 1 + t * len(steps) + s] = steps[s] * mean / total
