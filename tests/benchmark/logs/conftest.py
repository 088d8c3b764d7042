import casadi as ca
import numpy as np
import pandas as pd
import pytest

from benchmark._logs.scoring import score_log
from envs import Scenario


@pytest.fixture(scope="session")
def cart():
    """Its target is sin t, and it must not be within 0.01 of 1.2 nor beyond 2."""
    return Scenario(
        name="cart",
        states=["place [m]", "speed [m/s]"],
        inputs=["force [N]"],
        dynamics=lambda x, u: [x[1], u[0]],
        output=lambda x: [x[0]],
        reference=lambda t: [ca.sin(t)],
        constraints={"post": lambda x: (x[0] - 1.2) ** 2 - 0.01**2, "wall": lambda x: 2 - x[0]},
        x0=[0, 0.5],
        u_min=[-5],
        u_max=[5],
        duration=2 * np.pi,
        dt=np.pi / 300,
        Q=[3],
        R=[2],
        workspace=([-1e4, -1e4], [1e4, 1e4]),
    )


@pytest.fixture
def swing():
    """A log of the cart at a·sin t, whose J_e is 4·|1 − a|."""

    def swing(a=0.5, time=None):
        t = np.linspace(0, 2 * np.pi, 127) if time is None else time
        return pd.DataFrame(
            {"time": t, "place": a * np.sin(t), "speed": a * np.cos(t), "force": -a * np.sin(t)}
        )

    return swing


@pytest.fixture
def score(cart, tmp_path):
    def score(log, scenario=cart, mapping=None, **how):
        if isinstance(log, pd.DataFrame):
            log.to_csv(tmp_path / "log.csv", **{"index": False} | how)
            log = tmp_path / "log.csv"
        return score_log(log, scenario, mapping or {}, "log").scores

    return score
