"""A small ReLU network with its own gradients and optimiser. At this size NumPy is faster than torch."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

_BETAS = (0.9, 0.99)
_TINY = 1e-10  # against gradients of norm one. It also keeps subnormal numbers away, which are slow
_TURN_EVERY = 40  # steps: the eigenvectors cost as much as ten of them
_FIRST_TURNS = (4, 16)
_KEPT_AT_A_TURN = 0.7
# A gradient is clipped at this multiple of the usual. Rare violations are in the large ones, and must count.
_LARGEST, _NORM_RATE = 5.0, 0.02


class Weights:
    """A matrix under the optimiser SOAP: Adam, in the eigenvectors of its gradients' two covariances.

    Features at successive decisions are nearly equal, and plain Adam is slow to use their differences.
    """

    def __init__(self, values: Any) -> None:
        self.values = values.astype(np.float32)
        self.mean, self.square = np.zeros((2, *values.shape), np.float32)
        self.left, self.right = (np.zeros((n, n), np.float32) for n in values.shape)
        self.rows, self.columns = (np.eye(n, dtype=np.float32) for n in values.shape)
        self.steps, self.usual_norm = 0, 0.0

    def descend(self, gradient: Any, rate: float) -> None:
        if not (norm := float(np.linalg.norm(gradient))):
            return
        usual = self.usual_norm or norm
        self.usual_norm = usual + _NORM_RATE * (min(norm, _LARGEST * usual) - usual)
        gradient = gradient / max(self.usual_norm, norm / _LARGEST)
        self.left += gradient @ gradient.T
        self.right += gradient.T @ gradient
        if self.steps % _TURN_EVERY == 0 or self.steps in _FIRST_TURNS:
            self._turn()
        self.steps += 1
        (first, second), turned = _BETAS, self.rows.T @ gradient @ self.columns
        self.mean += (1 - first) * (turned + _TINY**2 - self.mean)
        self.square += (1 - second) * (turned * turned + _TINY - self.square)
        rate *= math.sqrt(1 - second**self.steps) / (1 - first**self.steps)
        self.values -= self.rows @ (rate * self.mean / np.sqrt(self.square)) @ self.columns.T

    def _turn(self) -> None:
        rows, columns = (np.linalg.eigh(each + _TINY)[1] for each in (self.left, self.right))
        before, after = rows.T @ self.rows, self.columns.T @ columns
        self.mean, self.square = before @ self.mean @ after, before**2 @ self.square @ after**2
        self.rows, self.columns = rows, columns
        self.left, self.right = (_KEPT_AT_A_TURN * each + _TINY for each in (self.left, self.right))


class Perceptron:
    """It begins as the constant zero. Each layer's last row is its bias."""

    def __init__(self, sizes: Sequence[int], rng: np.random.Generator) -> None:
        self.layers = [
            Weights(np.vstack([rng.normal(0, rows**-0.5, (rows, columns)), np.zeros(columns)]))
            for rows, columns in itertools.pairwise(sizes)
        ]
        self.layers[-1].values[:] = 0
        self._inputs: list[Any] = []

    def __call__(self, x: Any) -> Any:
        self._inputs = []
        for layer in self.layers:
            if self._inputs:
                np.maximum(x, 0, out=x)
            self._inputs.append(x)
            x = x.dot(layer.values[:-1])
            x += layer.values[-1]
        return x

    def gradients(self, slope: Any) -> list[Any]:
        """Each layer's, from the loss's gradient with respect to the last call's result."""
        ones, found = np.ones(len(slope), np.float32), []
        for layer, x in zip(self.layers[::-1], self._inputs[::-1], strict=True):
            found.append(np.vstack([x.T.dot(slope), ones.dot(slope)]))
            if layer is not self.layers[0]:
                slope = slope.dot(layer.values[:-1].T)
                slope *= x > 0
        return found[::-1]

    def descend(self, slope: Any, rate: float) -> None:
        for layer, gradient in zip(self.layers, self.gradients(slope), strict=True):
            layer.descend(gradient, rate)
