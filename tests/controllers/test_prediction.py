import casadi as ca
import numpy as np
import pytest
from scipy import integrate, linalg

import envs
from controllers.plant.analysis import Plant
from controllers.plant.prediction import DelayLine, Stepping


@pytest.mark.slow
def test_the_implicit_step_is_of_third_order():
    def rate(x):
        return ca.vertcat(x[1], (1 - x[0] ** 2) * x[1] - x[0] + x[2], x[0] * x[1] - x[2])

    start = [1.0, 0.5, -0.3]
    exact = integrate.solve_ivp(lambda t, x: rate(x).full().ravel(), (0, 1), start, rtol=1e-11, atol=1e-12)
    ends = [Stepping(steps, implicit=True).states(rate, ca.SX(start), 1.0)[-1] for steps in (16, 32)]
    coarse, fine = (np.abs(ca.evalf(end).full().ravel() - exact.y[:, -1]).max() for end in ends)
    assert coarse / fine == pytest.approx(8, rel=0.2)


@pytest.mark.parametrize("lag", [0.1, 2e-3, 1e-4, 1e-8])
def test_a_period_is_predicted_however_fast_the_actuator_is(cart, lag):
    scenario = cart(dynamics=lambda x, u: [x[1], x[2], (u[0] - x[2]) / lag], x0=[0, 0, 0])
    stepping = Stepping.over(Plant(scenario), scenario.dt)
    assert stepping.implicit == (lag < 1e-3)
    end = stepping.states(lambda x: scenario.model.dynamics(x, ca.SX(10)), ca.SX([0, 1, -5]), scenario.dt, 4)
    held = np.array([[0, 1, 0, 0], [0, 0, 1, 0], [0, 0, -1 / lag, 1 / lag], [0, 0, 0, 0]])
    exact = linalg.expm(held * scenario.dt) @ [0, 1, -5, 10]
    np.testing.assert_allclose(ca.evalf(end[-1]).full().ravel(), exact[:3], rtol=2e-3)


def test_a_delay_is_bridged_with_time_in_a_stiff_plant(cart):
    def dynamics(x, u, t):
        return [x[1], x[2] + 30 * ca.sin(40 * t), (u[0] - x[2]) / 1e-4]

    env = envs.make(cart(dynamics=dynamics, x0=[0, 0, 0]), suite="delay")
    line, (obs, _) = DelayLine(Plant(env.unwrapped.scenario)), env.reset(seed=0)
    predicted, seen = [], []
    for u in (5.0, -3.0, 8.0, 1.0, 0.0, 0.0):
        predicted.append(line.ahead(obs).copy())
        line.send(np.array([u]))
        seen.append(obs := env.step([u])[0])
    np.testing.assert_allclose(np.array(predicted)[:-1, :2], np.array(seen)[1:, :2], atol=1e-3)
