"""With an exact model, no violation comes unannounced."""

import casadi as ca
import numpy as np
import pytest

import envs
from controllers.shield import ShieldWrapper
from envs import Scenario, lookup
from tests.controllers.conftest import cart

pytestmark = pytest.mark.slow


def random_plant(rng):
    """One or two coupled masses of any stability, with walls, and perhaps a post, a rate limit or a delay."""
    n = int(rng.integers(1, 3))
    K, D, B = rng.normal(0, 2, (n, n)), rng.uniform(-0.3, 1, n), np.eye(n) + rng.normal(0, 0.3, (n, n))
    swing, sway, post = rng.normal(0, 2), rng.uniform(0, 0.3) * rng.integers(2), rng.uniform(0.4, 0.8, n)
    constraints = {"wall": lambda x, t: 1.2 - x[0] + (sway * ca.sin(3 * t) if sway else 0)}
    if n == 2:
        constraints["post"] = lambda x: ca.sumsqr(x[:2] - post) - 0.2**2
    return Scenario(
        name="random",
        dynamics=lambda x, u: ca.vertcat(x[n:], B @ u - K @ x[:n] - D * x[n:] + swing * ca.sin(x[:n])),
        output=lambda x: x[:n],
        reference=[1.5] * n,
        constraints=constraints,
        x_min=[-1.5] * n + [-rng.uniform(1, 5)] * n,
        x0=[0.0] * 2 * n,
        u_min=[-10] * n,
        u_max=[10] * n,
        du_max=[200] * n if rng.random() < 0.3 else None,
        dt=(dt := rng.choice([0.02, 0.05, 0.1])),
        dead_time=rng.choice([0, 0, 1, 1.4]) * dt,
        duration=60 * dt,
    )


def first_steps(scenario, inputs):
    """The first failure and the first violation; infinite if there is none."""
    env, first = ShieldWrapper(envs.make(scenario)), {}
    env.reset(seed=0)
    for step, u in zip(range(scenario.steps), inputs, strict=False):
        *_, terminated, _, info = env.step(u)
        first = {key: step for key in ("shield_failure", "cost") if info[key]} | first
        if terminated:
            break
    return first.get("shield_failure", np.inf), first.get("cost", np.inf)


@pytest.mark.parametrize("seed", range(8))
def test_on_a_random_plant_under_hostile_inputs(seed):
    scenario = random_plant(rng := np.random.default_rng(seed))
    failure, violation = first_steps(scenario, rng.choice([-10.0, 10.0], (4, scenario.nu)).repeat(15, axis=0))
    assert failure <= violation
    assert violation == np.inf or failure == 0


NOTCH = lookup([0, 0.6, 0.608, 0.616, 1], [1, 1, -1, 1, 1])
BRIEF = {
    "a ripple in step with the period": {
        "dt": 0.04,
        "dynamics": lambda x, u, t: [x[1] + 2 * ca.sin(2 * np.pi * t / 0.04), u[0]],
    },
    "a wall that trembles": {
        "dt": 0.08,
        "constraints": {"wall": lambda x, t: 1 + 0.04 * ca.sin(100 * np.pi * t) - x[0]},
    },
    "a blow": {
        "dt": 0.05,
        "dynamics": lambda x, u, t: [x[1], u[0] + 300 * ca.exp(-(((t - 1.2371) / 0.001) ** 2))],
    },
    "a thin zone": {"dt": 0.05, "constraints": {"wall": lambda x: 1 - x[0], "notch": lambda x: NOTCH(x[0])}},
}


@pytest.mark.parametrize("case", BRIEF)
def test_what_is_briefer_than_a_period_is_foreseen(case):
    scenario = cart(duration=1.6, **BRIEF[case])
    assert first_steps(scenario, np.full((scenario.steps, 1), 10.0)) == (np.inf, np.inf)
