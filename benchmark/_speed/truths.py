"""What a step costs when the truth is not the model, in processor time."""

from __future__ import annotations

import contextlib
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import envs
from benchmark._speed.measure import in_turns
from envs import Scenario, physics
from envs.physics.mujoco_plant import MuJoCo, library
from envs.scenarios import in_force
from envs.utils.extras import MissingExtra

# The built-in `cartpole`, whose pole is a thin rod.
CARTPOLE = """<mujoco><option gravity="0 0 -9.8" timestep="0.002" integrator="{integrator}"/><worldbody>
<body><joint name="cart" type="slide" axis="1 0 0"/><inertial pos="0 0 0" mass="1" diaginertia="1 1 1"/>
<body><joint name="pole" axis="0 1 0"/>
<inertial pos="0 0 0.5" mass="0.1" diaginertia="0.008333333333333333 0.008333333333333333 1e-6"/>
</body></body></worldbody><actuator><motor joint="cart" ctrlrange="-10 10"/></actuator></mujoco>"""
_STEPS = 300


def truth_steps(integrator: str = "Euler") -> dict[str, float]:
    """The seconds for one period of the cart-pole, with each truth and in a bare loop of `mj_step`.

    Without the extra `mujoco` its two are left out.
    """
    cartpole = in_force("cartpole", None)
    timings = {
        "model": _env_timing(cartpole),
        "equations": _env_timing(cartpole.replace(truth=cartpole.keywords["dynamics"])),
    }
    with tempfile.TemporaryDirectory() as folder, contextlib.suppress(MissingExtra):
        file = Path(folder, "cartpole.xml")
        file.write_text(CARTPOLE.format(integrator=integrator))
        box = physics.mujoco(file)
        # Its states are in another order, which does not matter to a plant at rest.
        timings["mujoco"] = _env_timing(cartpole.replace(truth=box))
        timings["mj_step"] = _bare_timing(box, cartpole.dt)
    return dict(zip(timings, in_turns(*timings.values()), strict=True))


def _env_timing(scenario: Scenario) -> Callable[[], float]:
    env, u = envs.make(scenario), np.zeros(scenario.nu)

    def timing() -> float:
        env.reset(seed=0)
        began = time.process_time()
        for _ in range(_STEPS):
            env.step(u)
        return (time.process_time() - began) / _STEPS

    return timing


def _bare_timing(box: MuJoCo, period: float) -> Callable[[], float]:
    model, step = box.model(), library().mj_step
    data, u, within = library().MjData(model), np.zeros(model.nu), range(box.samples(period))

    def timing() -> float:
        began = time.process_time()
        for _ in range(_STEPS):
            data.ctrl[:] = u
            for _ in within:
                step(model, data)
        return (time.process_time() - began) / _STEPS

    return timing
