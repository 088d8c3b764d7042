"""What observations leave of the declared bounds on the state's error, the gains and the parameters."""

from __future__ import annotations

import numpy as np

from controllers.shield._design import Design
from envs.utils.types import Array

_DRIFT, _LEAST_DRIFT = 0.01, 2e-5  # in a period, of the noise's bound and of a state's size
_LEAST_SPREAD = 0.02  # of a constant's declared range


class Narrowing:
    """An extended Kalman filter in square-root form: its `doubts` are the covariance's Cholesky factor."""

    def __init__(self, design: Design) -> None:
        scenario, bounds, at = design.scenario, design.scenario.uncertainty, design.layout.slices
        nominal = [scenario.parameters[name].nominal for name in bounds.parameters]
        ranges = np.reshape(
            [(1 - bounds.gain, 1 + bounds.gain)] * scenario.nu + [*bounds.parameters.values()], (-1, 2)
        )
        self._constants = np.r_[at["gain"], at["parameters"]]
        self._nominal, (self._low, self._high) = np.append(np.ones(scenario.nu), nominal), ranges.T
        below, above = ranges.T - self._nominal
        further = np.where(-below >= above, below, above)
        self.noise = np.zeros(scenario.nx) + bounds.noise + bounds.estimate
        self.doubts = self._prior = design.doubts(
            x=self.noise, gain=further[: scenario.nu], parameters=further[scenario.nu :]
        )
        # It explains each miss by these causes, and any other would lead it astray.
        others = np.any(bounds.gust + bounds.model_error + bounds.estimate) or bounds.jitter or bounds.loss
        self.works = bool(len(self._prior)) and not others
        floor, self._entries = _LEAST_DRIFT * scenario.scales.state, np.r_[at["x"], self._constants]
        self._units = np.concatenate([self.noise + floor, np.where(further, np.abs(further), 1.0)])
        self._drift = np.diag(np.append(_DRIFT * self.noise + floor, 0 * further) / self._units) ** 2
        self._uncertain, self._trim = np.append(self.noise, further) != 0, (at["trim"], design.trim)

    def forget(self, record: Array) -> None:
        self.doubts, record[self._constants], record[self._trim[0]] = self._prior, self._nominal, 0.0

    def learn(self, record: Array, x: Array, effects: Array) -> None:
        """`record` was predicted, `effects` are what the doubts would have added, and `x` was seen."""
        nx, entries, units, uncertain = len(x), self._entries, self._units, self._uncertain
        spread = effects[:, entries] / units
        P = spread.T.dot(spread) + self._drift
        gain = np.linalg.solve(P[:nx, :nx] + np.eye(nx), P[:nx])
        change = ((x - record[:nx]) / units[:nx]).dot(gain)
        P -= P[:, :nx].dot(gain)
        # Constants enter nonlinearly, so a change is in doubt by as much as its size.
        P[nx:, nx:] += np.diag(np.maximum(change**2, _LEAST_SPREAD**2 - P.diagonal())[nx:])
        low, high = np.append(x - self.noise, self._low), np.append(x + self.noise, self._high)
        record[entries] = np.minimum(np.maximum(record[entries] + units * change, low), high)
        self.doubts = np.zeros(self._prior.shape)
        self.doubts[:, entries[uncertain]] = (
            np.linalg.cholesky(P[uncertain][:, uncertain]).T * units[uncertain]
        )
        record[self._trim[0]] = self._trim[1].dot(record[self._constants] - self._nominal)
