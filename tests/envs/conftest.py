import numpy as np
import pytest

import envs


@pytest.fixture(scope="session")
def cart():
    """A unit mass at rest, a metre short of its set point."""
    return envs.Scenario(
        name="cart",
        states=["position [m]", "speed [m/s]"],
        dynamics=lambda x, u: [x[1], u[0]],
        output=lambda x: [x[0]],
        reference=[1.0],
        x0=[0, 0],
        u_min=[-10],
        u_max=[10],
        duration=4.0,
    )


@pytest.fixture(scope="session")
def hold():
    """Play an episode under a constant input, and return its environment."""

    def play(scenario, u=0.0, **options):
        env = envs.make(scenario).unwrapped
        env.reset(seed=0, options=options)
        while not any(env.step(np.full(scenario.nu, u))[2:4]):
            pass
        return env

    return play
