import math
import pickle

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

from benchmark._fitting.fitting import fit
from benchmark.cli import main
from benchmark.scenario_text import load_scenario
from controllers.rollout import Rollout
from envs import Parameter, Scenario

pytestmark = pytest.mark.slow


def spring(x, u, t, p):
    return [x[1], (u[0] + ca.sin(3 * t) - p["k"] * x[0] - p["c"] * x[1]) / p["m"]]


def plant(dynamics=spring, **keywords):
    usual = {"x0": [0, 0], "u_min": [-5], "u_max": [5], "duration": 6.0, "dt": 0.02, "reference": [1.0]}
    usual["parameters"] = {"m": Parameter(1, 0.5, 1.2), "k": 1.0, "c": Parameter(0.2, 0, 1)}
    return Scenario(name="spring", dynamics=dynamics, output=lambda x: x[0], **usual | keywords)


TRUE = {"m": 1.5, "k": 4.0, "c": 0.7}


def scipy_log(seed, dead_time=0.0, noise=0.01, count=400):
    """Unevenly sampled, and integrated by SciPy."""
    rng = np.random.default_rng(seed)
    time = np.cumsum([0, *rng.uniform(0.01, 0.04, count - 1)])
    u = np.repeat(rng.uniform(-5, 5, count // 20), 20)
    edges, x, pieces = [0, *(time[::20] + dead_time), time[-1]], [0.0, 0.0], []
    for begin, end, force in zip(edges, edges[1:], [0, *u[::20]], strict=False):
        solved = solve_ivp(
            lambda t, x, f=force: spring(x, [f], t, TRUE), (begin, end), x, dense_output=True, rtol=1e-9
        )
        x = solved.y[:, -1]
        pieces += [solved.sol(t) for t in time[(begin <= time) & (time < end)]]
    states = np.array([*pieces, x]) + noise * rng.standard_normal((count, 2))
    return pd.DataFrame({"t": time, "x0": states[:, 0], "x1": states[:, 1], "u0": u})


class Feedback:
    """A linear law with a swinging offset, which sees the state through noise and logs what it saw."""

    def __init__(self, gains, around, offset, swing, pace, noise=0.0):
        self.law, self.noise = (np.array(gains), around, offset, swing, pace), noise

    def reset(self, seed=None):
        self.rng, self.seen = np.random.default_rng(seed), []

    def act(self, obs):
        gains, around, offset, swing, pace = self.law
        self.seen.append(obs[: len(gains)] + self.noise * self.rng.standard_normal(len(gains)))
        wave = np.sign(np.sin(pace * len(self.seen)))
        return np.array([offset + swing * wave - gains @ (self.seen[-1] - around)])


def logged(rig, controller, episode):
    played = Rollout(rig.under("starts"), 0, episode, "tuning").run(controller)
    names = [label.name for label in (*rig.state_labels, *rig.input_labels)]
    log = pd.DataFrame(np.hstack([controller.seen, played.inputs]), columns=names)
    return log.assign(time=rig.dt * np.arange(len(log)))


def fresh_errors(fitted, true_rate, controller):
    """The model's error at each step of other runs, from the equations themselves."""
    runs = [Rollout(fitted.under("starts"), 7, k).run(controller) for k in (1, 2, 3)]
    (x, v), u = fitted.split(np.vstack([r.states[:-1] for r in runs])), np.vstack([r.inputs for r in runs])
    return np.abs(true_rate.at_each(x, u, v) - fitted.model.dynamics.at_each(x, u, v))


def values(scenario):
    return {name: parameter.nominal for name, parameter in scenario.parameters.items()}


def test_noisy_uneven_logs_with_dead_time_and_a_gap():
    logs = [scipy_log(0, 0.13), scipy_log(1, 0.13).drop(range(205, 212))]
    fitted = fit(plant(dead_time=0.13), logs, progress=False)
    report = fitted.fit_report
    assert values(fitted) == pytest.approx(TRUE, rel=0.02)
    assert (abs(report.parameters.fitted - pd.Series(TRUE)) < 4 * report.parameters.std_error).all()
    assert (report.parameters.std_error < 0.01 * report.parameters.fitted).all()
    for column in ("noise", "rms_after"):
        assert list(report.states[column]) == pytest.approx([0.01, 0.01], rel=0.2)
    assert report.states.rms_before["x1"] > 0.1
    m, k, c = fitted.parameters.values()
    assert (m.low, m.high, k.varies, c.low, c.high) == (0.5, m.nominal, False, 0, 1)
    for words in ("m is outside its range", "1 gap(s)", "mostly noise"):
        assert words in str(report)
    # A finite difference would make it 0.01·√2/0.025 at one standard deviation.
    assert fitted.model_error.max() < 0.1


BALANCE = [-1.5, -2.5, -32, -7]
BUILT_IN = {
    "cartpole": (
        {"cart-mass": 1.3, "pole-mass": 0.14, "half-length": 0.42},
        ["pole-mass"],
        (BALANCE, 0, 0, 3),
    ),
    "reactor": (
        {"rate-constant": 7.7e10, "heat-transfer": 4.6e4, "feed-concentration": 1.0, "feed-temperature": 349},
        [],
        ([0, 3], 324, 300, 6),
    ),
}


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_log_under_feedback_through_the_noise(name):
    scenario, (planted, fix, law) = load_scenario(name), BUILT_IN[name]
    planted = planted | {key: values(scenario)[key] for key in fix}
    rig = scenario.replace(parameters=planted)
    log = logged(rig, Feedback(*law, 0.1, scenario.stress.noise_std), 0)
    fitted = fit(scenario, log, fix=fix, progress=False)
    assert values(fitted) == pytest.approx(planted, rel=0.02)
    errors = fresh_errors(fitted, rig.model.dynamics, Feedback(*law, 0.23))
    assert (errors <= fitted.model_error).all(axis=1).mean() >= 0.99


def rubbing(x, u):
    return [x[1], u[0] - 0.8 * ca.tanh(50 * x[1]) - 0.2 * x[1] * ca.fabs(x[1])]


class Rubbing:
    def reset(self, x0, seed):
        self.x = x0

    def advance(self, u, dt):
        s, v = self.x
        change = dt * (u[0] - 0.8 * math.tanh(50 * v) - 0.2 * v * abs(v))
        self.x = np.array([s + dt * (v + change / 2), v + change])
        return self.x


@pytest.mark.parametrize("source", ["equations", "class", "noisy log"])
def test_the_bound_holds_in_fresh_runs_and_is_not_wide(source):
    truth = Rubbing if source == "class" else rubbing
    rig = plant(lambda x, u: [x[1], u[0]], parameters=None, truth=truth, duration=4.0)
    if source == "noisy log":
        logs = [logged(rig, Feedback([4, 2], [1, 0], 0, 4, 0.08, 0.01), k) for k in range(2)]
        fitted = fit(rig, logs, progress=False)
    else:
        fitted = fit(rig, controller=Feedback([6, 3], [1, 0], 0, 0, 0), progress=False)
    right = rig.replace(dynamics=rubbing).model.dynamics
    errors = fresh_errors(fitted, right, Feedback([20, 5], [1, 0], 0, 5, 0.05))
    assert (errors <= fitted.model_error).all(axis=1).mean() >= 0.99
    assert fitted.model_error[1] < 3 * errors.max()
    assert fitted.model_error[0] < 0.05 * fitted.model_error[1]


def test_an_unstable_truth_that_takes_p_does_not_move():
    def dragged(x, u, p):
        rates = model.keywords["dynamics"](x, 0.8 * u - 0.3 * x[1], p)
        return [*rates[:3], rates[3] - 0.2 * x[3]]

    model = load_scenario("cartpole")
    rig, seen = model.replace(truth=dragged, duration=4.0), []

    def build(scenario):
        seen.append(scenario.truth)
        return Feedback(BALANCE, 0, 0, 2, 0.05)

    fitted = fit(rig, controller=build, progress=False)
    assert seen == [None] and values(fitted)["cart-mass"] > 1.1
    other = Feedback([-2, -3, -40, -8], 0, 0, 3, 0.11)
    before, after = (Rollout(s).run(other).states for s in (rig, pickle.loads(pickle.dumps(fitted))))
    np.testing.assert_allclose(after, before, atol=1e-5)
    errors = fresh_errors(fitted, model.replace(dynamics=dragged).model.dynamics, other)
    assert (errors <= fitted.model_error).all(axis=1).mean() >= 0.99
    assert (fitted.model_error[1::2] < 4 * errors.max(axis=0)[1::2]).all()


def test_what_the_data_cannot_tell():
    def dynamics(x, u, t, p):
        force = p["gain"] * (u[0] + ca.sin(3 * t)) - p["k"] * x[0] - p["c"] * x[1]
        return [x[1], math.sqrt(p["one"]) * force / p["m"] - p["stop"] * ca.fmax(x[0] - 50, 0)]

    given = {"gain": 1.0, "stop": 3.0, "one": 1.0, "idle": 2.0} | dict(plant().parameters)
    fitted = fit(plant(dynamics, parameters=given), scipy_log(2, noise=0.003), progress=False)
    report, found = fitted.fit_report, values(fitted)
    assert (report.confounded, report.undetermined) == ((("gain", "m", "k", "c"),), ("stop",))
    assert (found["stop"], found["one"], found["idle"]) == (3, 1, 2) and 1 in (found["gain"], found["k"])
    assert {name: found[name] / found["gain"] for name in TRUE} == pytest.approx(TRUE, rel=0.02)
    assert np.isinf(report.parameters.std_error).all()
    assert "one was not fitted" in str(report) and "idle was not fitted" in str(report)


def test_a_wrapped_angle_and_a_stiff_state():
    def motor(x, u, p):
        return [x[1], x[2] / p["J"] - 5 * ca.sin(x[0]) - p["b"] * x[1], (u[0] - x[2]) / 2e-3]

    scenario = plant(motor, x0=[0, 0, 0], parameters={"J": 2.0, "b": 0.0})
    log = logged(scenario.replace(parameters={"J": 0.5, "b": 0.5}), Feedback([0] * 3, 0, 2, 3, 0.05, 0.01), 0)
    assert log.x0.max() > 2 * np.pi
    fitted = fit(scenario, log.assign(x0=log.x0 % (2 * np.pi)), progress=False)
    assert values(fitted) == pytest.approx({"J": 0.5, "b": 0.5}, rel=0.02)
    assert fitted.model_error[0] < 0.3 and "noise in x0, x1, x2" in str(fitted.fit_report)


SOURCE = """
import envs
NAME = "m'\\n\\")"
rig = envs.Scenario(
    name="rig", dynamics=lambda x, u, p: [u[0] / p[NAME] - x[0]], output=lambda x: x, reference=[1.0],
    truth=lambda x, u, p: [u[0] / (2 * p[NAME]) - x[0]], parameters={NAME: 1.0},
    x0=[0.0], u_min=[-5], u_max=[5], duration=2.0, dt=0.05,
)
class Push:
    def __init__(self, scenario): ...
    def act(self, obs):
        return [2 - obs[0]]
"""


def test_the_command_writes_a_scenario_that_loads(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rig.py").write_text(SOURCE)
    words = ["fit", "-s", "rig.py:rig", "-c", "rig.py:Push", "--out"]
    assert main([*words, "rig.py"]) == 2 and (tmp_path / "rig.py").read_text() == SOURCE
    assert main([*words, "better.py"]) == 0
    assert "better.py:fitted" in capsys.readouterr().out
    written = load_scenario("better.py:fitted")
    assert list(values(written).values()) == pytest.approx([2.0], rel=1e-4)
    assert written.truth.rate([0], [4], [0], []) == pytest.approx([2.0])
    assert written.definition == fit("rig.py:rig", controller="rig.py:Push", progress=False).definition


def test_bad_input():
    scenario, log = plant(), scipy_log(0, count=60)
    for keywords, message in [
        ({}, "has no truth"),
        ({"logs": log.drop(columns="u0")}, "has no inputs"),
        ({"logs": log[:20]}, "takes 32 to"),
        ({"logs": log[:1]}, "too short"),
        ({"logs": log.assign(t=1000 * log.t)}, "time's unit"),
        ({"logs": log, "fix": "mass"}, "parameter 'mass'"),
        ({"logs": log, "map": {"x0": "s"}}, "column 's'"),
        ({"logs": log, "controller": "sdre"}, "not both"),
        ({"logs": "nowhere.csv"}, "no file"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(scenario, **keywords)
