"""What is applied, and which backup the shield is then committed to: the switching of a gatekeeper."""

from __future__ import annotations

import enum
from collections.abc import Callable

import numpy as np

from controllers.shield._certifier import Backup, Verdict
from envs.utils.types import Array

# In a step. With less, inputs swing against a wall; with more, a correction pushes on after its cause.
_FADING = 0.7
_FADED = 0.06  # of an input's half range
_DISTANT = 0.25  # of the look-ahead


class State(enum.IntEnum):
    PASSING = 0  # the proposed input is certified
    CORRECTING = 1  # another is, at worst the committed backup's own
    RECOVERING = 2  # some margin is short of what is required, and the input wins back the most
    FAILING = 3  # no input is safe, and this one does the least harm
    YIELDING = 4  # no input is safe, but the harm never comes nearer, so the proposed one is left alone


class Fallback:
    """After `patience` failures in a row, a distant harm may be the backups' own fault."""

    def __init__(self, first: Backup, patience: int) -> None:
        self._first, self._patience = first, patience
        self.reset()

    def reset(self) -> None:
        self.state, self.committed, self._failures = State.PASSING, self._first, 0
        self._correction: Array | None = None

    def request(self, proposed: Array, reach: Callable[[], tuple[Array, Array]], fading: bool) -> Array:
        """The input to seek. If `fading`, so does a correction: a wrong timing hurts swinging inputs most."""
        self._proposed, left = proposed, self._correction
        if left is None or not fading or np.abs(left).max() < _FADED:
            return proposed
        return np.clip(proposed + _FADING * left, *reach())

    def choose(self, asked: Verdict, found: Verdict, rows: int) -> Verdict:
        """Between the verdict on the proposed input and the best that was found, over `rows` rows."""
        self.committed = found.backup.later()
        self._failures = 0 if found.safe else self._failures + 1
        if found.suffices:
            self.state = State.PASSING if found.u is self._proposed else State.CORRECTING
        elif found.safe:
            self.state = State.RECOVERING
        elif self._failures > self._patience and found.lost and asked.safe_for > _DISTANT * rows:
            self.state = State.YIELDING
            found = asked
        else:
            self.state = State.FAILING
        self._correction = None if found.u is self._proposed else found.u - self._proposed
        return found
