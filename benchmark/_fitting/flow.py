"""The model's prediction over intervals, with its derivatives by the start and by the parameters."""

from __future__ import annotations

import casadi as ca
import numpy as np

from benchmark._fitting.data import Intervals
from envs.model import Equation, equation
from envs.symbolic.native import Kernel, Layout
from envs.utils.types import Array, Expression

_STEP = 0.25  # of the fastest time constant, at which a Runge–Kutta step errs by 1e-5
_MOST_STEPS = 1000  # in a usual interval
_PROBES = 300


class Flow:
    """Integrates ẋ = rate(x, u, t, p) and its sensitivities S = ∂x/∂(start, p), for many starts at once."""

    def __init__(self, rate: Equation, data: Intervals, period: float) -> None:
        x, u, t, p = rate.function.sx_in()
        self.data, self._period, self._nx = data, period, rate.size
        self._shape = nx, columns = rate.size, rate.size + p.numel()
        f, S = rate(x, u, t, p), ca.SX.sym("S", columns, nx)
        A = ca.jacobian(f, x)
        self._jacobian = equation("jacobian", ca.vec(A), x=x, u=u, t=t, p=p)
        S_rate = A @ S.T + ca.horzcat(ca.SX(nx, nx), ca.jacobian(f, p))
        both = ca.Function("both", [ca.vertcat(x, ca.vec(S)), u, t, p], [ca.vertcat(f, ca.vec(S_rate.T))])
        self._layout = now = Layout(z=nx + nx * columns, u=u.numel(), t=1, p=p.numel(), h=1, steps=1)

        def slope(share: float, along: Expression) -> Expression:
            return both(now["z"] + share * now["h"] * along, now["u"], now["t"] + share * now["h"], now["p"])

        k = [slope(0, 0)]
        for share in (0.5, 0.5, 1):
            k.append(slope(share, k[-1]))
        z = ca.densify(now["z"] + now["h"] / 6 * (k[0] + 2 * k[1] + 2 * k[2] + k[3]))
        step = {"z": z, "t": now["t"] + now["h"], "steps": now["steps"] - 1}
        self._kernel = Kernel(now.size, now.stage(step, repeat_while=now["steps"] > 1))

    def adapt(self, p: Array) -> float:
        """Choose the step for these parameters, and return the rate at which errors grow."""
        data, rows = self.data, slice(None, None, 1 + len(self.data.first) // _PROBES)
        A = self._jacobian.at_each(data.first[rows], data.inputs[rows, 0], data.edges[rows, :1], p)
        poles = np.linalg.eigvals(np.nan_to_num(A, posinf=0, neginf=0).reshape(-1, self._nx, self._nx))
        fastest, usual = np.quantile(np.abs(poles).max(axis=1), 0.99), np.median(data.lengths)
        if fastest * usual > 2 * _MOST_STEPS:
            raise ValueError(
                f"the model is too stiff to fit: a time constant is {1 / fastest:.3g}, and samples are "
                f"{usual:.3g} apart. Check the units, or leave the fast state out of the model"
            )
        self._longest = max(1 / max(fastest / _STEP, 1 / self._period), usual / _MOST_STEPS)
        return float(np.quantile(poles.real.max(axis=1), 0.9))

    def predict(self, starts: Array, rows: np.ndarray, p: Array) -> tuple[Array, Array]:
        """x and S at each start, and after each of its `rows` of intervals in turn."""
        records = np.zeros((len(starts), self._layout.size))
        z, u, t, values, h, steps = (self._layout.view(records, name) for name in self._layout.shapes)
        z[:, : self._nx], z[:, self._nx :], values[:] = starts, np.eye(*self._shape).ravel(), p
        advance, path = self._kernel.bind(records), [z.copy()]
        for now in rows.T:
            edges = self.data.edges[now]
            for piece, length in enumerate(np.diff(edges).T):
                steps[:, 0] = np.ceil(length / self._longest - 1e-6).clip(1)
                u[:], t[:, 0], h[:, 0] = self.data.inputs[now, piece], edges[:, piece], length / steps[:, 0]
                advance()
            path.append(z.copy())
        result = np.stack(path, axis=1)
        return result[..., : self._nx], result[..., self._nx :].reshape(*result.shape[:2], *self._shape)
