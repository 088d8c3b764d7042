"""The parameters, by multiple shooting, and which of them the data determine.

The model is simulated through short windows, each from a start that is estimated too. So no noisy sample is
taken for the state, and an unstable plant has no time to run away. The starts are eliminated window by window
(variable projection), which leaves SciPy a small dense problem.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from benchmark._fitting.flow import Flow
from envs.utils.types import Array

FEWEST_WINDOWS, SHORTEST = 8, 4  # and the intervals in each
_GROWTH = 3.0  # e-foldings of an error in a window
_HELD_OUT = 4  # one window in so many
_EXACT = 1e-6  # of a state's size: the integration's own error
_LOOSE = 0.25  # of a parameter's size: with a larger standard error it is not determined
_NOT_NOISE = 2.0  # an error that grows by more with the window is the model's
_UNSEEN = 1e-3  # a singular value below which a direction is not in the data at all
_NEWTON_STEPS, _EVALUATIONS = 4, 40


@dataclass(frozen=True)
class Estimate:
    values: Array
    deviations: Array  # standard errors, with every parameter free
    held: list[int]  # those that keep their value
    groups: list[set[int]]  # that cannot be told apart
    before: Array  # each state's RMS error in the windows that were not fitted
    after: Array
    window: int  # intervals
    notes: list[str]


class _Windows:
    def __init__(self, flow: Flow, rows: np.ndarray) -> None:
        self.flow, self.rows = flow, rows
        self.seen = np.concatenate([flow.data.first[rows[:, :1]], flow.data.last[rows]], axis=1)

    def split(self, length: int) -> _Windows:
        return _Windows(self.flow, self.rows[:, : self.rows.shape[1] // length * length].reshape(-1, length))

    def errors(self, p: Array, noise: Array) -> tuple[Array, Array]:
        """In units of `noise`, from each window's best start; and their derivatives by `p`."""
        (count, _, nx), best = self.seen.shape, np.full(len(self.rows), np.inf)
        starts, step = self.seen[:, 0].copy(), np.zeros((count, nx))
        r = np.full((count, self.seen[0].size, 1), np.nan)
        J = np.zeros((count, r.shape[1], nx + len(p)))
        for _ in range(_NEWTON_STEPS):
            x, S = self.flow.predict(starts + step, self.rows, p)
            tried = ((x - self.seen) / noise).reshape(r.shape)
            cost = (tried**2).sum(axis=(1, 2))
            better = cost < best
            starts[better], best[better], r[better] = (starts + step)[better], cost[better], tried[better]
            J[better] = np.nan_to_num(S / noise[:, None], posinf=0, neginf=0).reshape(J.shape)[better]
            Q, R = np.linalg.qr(J[..., :nx])
            explained = Q.transpose(0, 2, 1) @ np.nan_to_num(r)
            if ((explained**2).sum(axis=(1, 2)) <= 1e-8 * best + 1e-8).all():
                break
            newton = -noise * (np.linalg.pinv(R * noise) @ explained)[..., 0]
            step = np.where(better[:, None], newton, step / 4)
        return r[..., 0], J[..., nx:] - Q @ (Q.transpose(0, 2, 1) @ J[..., nx:])

    def rms(self, p: Array, noise: Array) -> Array:
        squares = self.errors(p, noise)[0].reshape(-1, len(noise)) ** 2
        return noise * np.sqrt(np.where(np.isnan(squares), np.inf, squares).mean(axis=0))


class _Solution(NamedTuple):
    values: Array
    noise: Array  # each state's RMS error
    converged: bool
    windows: _Windows


def _cut(flow: Flow, length: int) -> np.ndarray:
    whole = [rows[: len(rows) - len(rows) % length] for rows in flow.data.stretches]
    return np.concatenate(whole).reshape(-1, length)


def estimate(flow: Flow, given: Array, widths: Array, scale: Array, span: float) -> Estimate:
    """`widths` are those of the parameters' ranges, `scale` the states' sizes, `span` the longest window."""
    growth, count, notes = flow.adapt(given), len(flow.data.first), []
    length = round(min(span, _GROWTH / max(growth, 1e-300)) / np.median(flow.data.lengths))
    length = max(length, SHORTEST)
    while length > SHORTEST and _cut(flow, length).size < max(2 * FEWEST_WINDOWS * length, 0.8 * count):
        length = max(SHORTEST, length * 3 // 4)
    rows = _cut(flow, length)
    finite = np.isfinite(flow.predict(flow.data.first[rows[:, 0]], rows, given)[0]).all(axis=(1, 2))
    if finite.sum() < max(FEWEST_WINDOWS, len(rows) / 2):
        raise ValueError(
            f"the model is finite in only {finite.sum()} of the data's {len(rows)} windows. Check the "
            "columns, their units and the parameters' first values"
        )
    if not finite.all():
        notes.append(f"{(~finite).sum()} of {len(rows)} windows were left out: the model is not finite there")
    spared = np.arange(finite.sum()) % _HELD_OUT == _HELD_OUT // 2
    fitted, unseen = _Windows(flow, rows[finite][~spared]), _Windows(flow, rows[finite][spared])

    free = list(range(len(given)))
    sizes = np.where((sizes := np.maximum(np.abs(given), widths)) > 0, sizes, 1.0)
    values, noise, converged, windows = _solve(fitted, given, free, sizes, scale)
    sizes = np.maximum(sizes, np.abs(values))
    flow.adapt(values)
    r, J = windows.errors(values, noise)
    # The parts of one window are not independent.
    r = r.reshape(len(fitted.rows), -1)
    J = J.reshape(*r.shape, len(given))
    deviations = _deviations(r, J * sizes)
    free, groups = _determined(r, J * sizes, widths > 0)
    if held := [k for k in range(len(given)) if k not in free]:
        values, noise, converged, _ = _solve(fitted, given, free, sizes, scale)
    if not converged:
        notes.append("the search did not converge. Give the parameters better first values")
    flow.adapt(values)
    after = unseen.rms(values, noise)
    flow.adapt(given)
    deviations = np.where(deviations * _UNSEEN > 0.01, np.inf, deviations * sizes)
    return Estimate(values, deviations, held, groups, unseen.rms(given, noise), after, length, notes)


def _solve(whole: _Windows, given: Array, free: list[int], sizes: Array, scale: Array) -> _Solution:
    """Short windows forgive a poor guess and a wrong model, and long ones average noise. So they grow for as
    long as the errors do not, as those of noise would not. Each state is weighed by its last error.
    """

    def solved(windows: _Windows, p: Array, noise: Array) -> _Solution:
        converged = True
        for _ in range(2):
            windows.flow.adapt(p)
            if free:
                p, converged = _descend(windows, p, free, sizes[free], noise)
            noise = np.clip(windows.rms(p, noise), _EXACT * scale, scale)
        return _Solution(p, noise, converged, windows)

    longest = whole.rows.shape[1]
    best = first = solved(whole.split(SHORTEST), given, scale)
    for length in sorted({max(SHORTEST, longest // 3), longest} - {SHORTEST}):
        # Under heavy noise, short windows may have ended further from the answer than they began.
        tries = (solved(whole.split(length), p, best.noise) for p in (best.values, given))
        longer = min(tries, key=lambda solution: np.log(solution.noise).sum())
        if (longer.noise > _NOT_NOISE * first.noise).any():
            break
        best = longer
    return best


def _descend(windows: _Windows, p: Array, free: list[int], sizes: Array, noise: Array) -> tuple[Array, bool]:
    directions, last = np.eye(len(p))[:, free] * sizes, {}
    usable = np.isfinite(windows.errors(p, noise)[0]).all(axis=1)

    def residuals(change: Array) -> Array:
        r, J = (part[usable] for part in windows.errors(p + directions @ change, noise))
        # A faint pull to the first value keeps the search from drifting where the data say nothing.
        last["J"] = np.vstack([J.reshape(-1, len(p)) @ directions, _UNSEEN * np.eye(len(free))])
        return np.append(r, _UNSEEN * change)

    found = least_squares(
        residuals, np.zeros(len(free)), lambda _: last["J"], ftol=1e-5, xtol=1e-7, max_nfev=_EVALUATIONS
    )
    return p + directions @ found.x, found.success


def _deviations(r: Array, J: Array) -> Array:
    """The larger of the classical standard error and one from the scatter between windows.

    Only the second allows for errors that are not white, as those of a wrong model are not.
    """
    _, s, Vt = np.linalg.svd(J.reshape(r.size, -1), full_matrices=False)
    covariance = Vt.T / np.maximum(s, _UNSEEN) ** 2 @ Vt
    pulls = np.einsum("wk,wkp->wp", np.nan_to_num(r), J) @ covariance
    return np.sqrt(np.maximum(np.diag(covariance), (pulls**2).sum(axis=0)))


def _determined(r: Array, J: Array, ranged: np.ndarray) -> tuple[list[int], list[set[int]]]:
    """Holds loose parameters, plain numbers first, until the rest are firm. Also gives the look-alikes."""
    free, spread = list(range(len(ranged))), _deviations(r, J)
    loose = {k for k in free if spread[k] > _LOOSE}
    while over := [(not ranged[k], s, k) for k, s in zip(free, spread, strict=True) if s > _LOOSE]:
        free.remove(max(over, key=lambda entry: (entry[0], round(np.log(entry[1]), 1), entry[2]))[2])
        spread = _deviations(r, J[..., free])
    columns, groups = J.reshape(r.size, -1), list[set[int]]()
    for k in sorted(loose.difference(free)):
        shares = np.linalg.lstsq(columns[:, free], columns[:, k], rcond=None)[0]
        group = {j for j, share in zip(free, shares, strict=True) if j in loose and abs(share) > 0.01}
        if group and _deviations(r, J[..., [k]])[0] <= _LOOSE:
            joined = group.union({k}, *(other for other in groups if other & group))
            groups = [*(other for other in groups if not other & group), joined]
    return free, groups
