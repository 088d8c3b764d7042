"""Constraints that hold the input, outputs that hold the time, and dead time. The simulator is the judge."""

import casadi as ca
import numpy as np
import pytest

import controllers
import envs
from benchmark.scenario_text import load_scenario
from controllers import Unsupported
from controllers.export import export
from controllers.plant.analysis import Plant
from controllers.plant.prediction import DelayLine
from controllers.shield import ShieldWrapper
from envs import Parameter, Scenario

pytestmark = pytest.mark.slow

NMPC, CBF, SDRE, SSDRE = (f"{name}[rehearsal=false]" for name in ("nmpc", "cbf-qp", "sdre", "ssdre"))
POWER = {"power": lambda x, u: [4 - u[0] * x[1], 8 + u[0] * x[1]]}


def mass(**keywords):
    task = {
        "dynamics": lambda x, u: [x[1], u[0]],
        "output": lambda x: [x[0]],
        "reference": [2.0],
        "x0": [0, 0],
    }
    limits = {"u_min": [-10], "u_max": [10], "duration": 3, "dt": 0.05}
    return Scenario(name="mass", **task | limits | keywords)


def puck(**constraints):
    return mass(
        dynamics=lambda x, u: [x[2], x[3], u[0], u[1]],
        output=lambda x: x[:2],
        reference=[2.0, 1.0],
        constraints={"grip": lambda x, u: 3 - ca.norm_2(u), **constraints},
        x0=[0] * 4,
        u_min=[-10] * 2,
        u_max=[10] * 2,
    )


def assert_safe_and_there(played, tolerance=0.05):
    assert played.metrics.violations == 0
    assert played.states[-1, 0] == pytest.approx(2, abs=tolerance)


@pytest.mark.parametrize(
    "text",
    [
        NMPC,
        "nmpc[solver=ipopt,rehearsal=false,horizon=6]",
        CBF,
        "cbf-qp[barrier=continuous,rehearsal=false]",
        f"{SDRE}+shield",
    ],
)
def test_a_power_limit_is_used_up_and_kept_while_the_speed_grows(run, text):
    played = run(mass(constraints=POWER), text)
    assert_safe_and_there(played)
    assert played.solver_failures == 0
    assert 3.9 < (played.inputs[:, 0] * played.states[1:, 1]).max() < 4


@pytest.mark.parametrize("text", [NMPC, CBF, f"{SDRE}+shield", f"{SDRE}+adapt+shield"])
def test_a_friction_circle_holds_at_every_told_gain(run, text):
    scenario = load_scenario(puck(), "mismatch")
    played = run(scenario, text)
    assert_safe_and_there(played, 0.2)
    # At the first step nothing is known of the gain, which is within 20%.
    assert 2.7 < 1.2 * np.linalg.norm(played.inputs[0]) < 3


@pytest.mark.parametrize("text", [NMPC, CBF, f"{SDRE}+shield"])
def test_a_limit_that_moves_is_kept_across_a_dead_time_of_no_whole_number_of_periods(run, text):
    supply = {"supply": lambda x, u, t: (3 + 2 * ca.cos(5 * t)) ** 2 - u[0] ** 2}
    assert_safe_and_there(run(mass(constraints=supply, dead_time=0.51, duration=4), text), 0.15)


@pytest.mark.parametrize("text", [NMPC, CBF, f"{SDRE}+shield"])
def test_a_limit_that_cannot_be_kept_is_a_counted_failure(run, text):
    played = run(mass(constraints={"supply": lambda x, u, t: 0.6 - t - u[0] ** 2}, duration=1), text)
    assert played.solver_failures >= played.metrics.violations >= 8


def test_the_shield_brakes_for_a_wall_within_the_friction_circle():
    env = ShieldWrapper(envs.make(puck(wall=lambda x: 1.8 - x[0])))
    env.reset(seed=0)
    for _ in range(60):
        obs, *_, info = env.step([10.0, 3.0])
        assert info["cost"] == 0 and not info["shield_failure"]
    assert obs[0] > 1.7


def test_nmpc_charges_the_battery_at_its_voltage_limit(run, repo):
    played = run(f"{repo}/examples/plants/battery.py:battery", NMPC)
    assert played.metrics.violations == 0 and played.metrics.min_margin < 0.002
    assert played.states[-1, 0] == pytest.approx(0.75, abs=0.005)


def test_an_exported_sdre_names_what_it_ignores(tmp_path):
    scenario = mass(constraints=POWER)
    header, _ = export(controllers.make(SDRE, scenario), tmp_path)
    assert "power[1]" in header.read_text(encoding="utf-8")


@pytest.mark.parametrize("text", [NMPC, CBF, SSDRE, f"{SDRE}+adapt+shield"])
def test_time_in_the_output_is_tracked_as_well_as_in_the_reference(run, text):
    in_output = mass(output=lambda x, t: [x[0] + ca.sin(2 * t) / 2], reference=[1.0], x_max=[2, None])
    in_reference = mass(reference=lambda t: [1 - ca.sin(2 * t) / 2], x_max=[2, None])
    assert run(in_output, text).metrics.J_e == pytest.approx(run(in_reference, text).metrics.J_e, rel=0.02)


def test_adapt_corrects_an_output_for_the_parameter_that_it_has_learned(run):
    scenario = mass(
        parameters={"m": Parameter(1, 0.7, 1.4)},
        dynamics=lambda x, u, p: [x[1], u[0] / p["m"]],
        output=lambda x, p: [p["m"] * x[0]],
    ).under("parameters")
    (m,) = envs.suites.numbered_draw(scenario, 0, 0).hidden["parameters"]
    plain, adapted = (abs(m * run(scenario, text).states[-1, 0] - 2) for text in (SDRE, f"{SDRE}+adapt"))
    assert adapted < plain / 5


def test_the_prediction_ends_when_the_next_input_arrives():
    line = DelayLine(Plant(scenario := mass(dead_time=0.12)))
    start = np.concatenate([scenario.x0, scenario.v0])
    line.ahead(start)
    for u in (1.0, 2.0, 4.0):
        line.send(np.array([u]))
    assert line.ahead(start)[1] == pytest.approx(0.02 * 1 + 0.05 * 2 + 0.05 * 4)


def test_a_dead_time_only_postpones_what_sdre_does(run, tmp_path):
    late = mass(dead_time=1.0)
    assert run(late, SDRE).states[20:, 0] == pytest.approx(run(mass(), SDRE).states[:-20, 0], abs=0.01)
    with pytest.raises(Unsupported, match="predict=false"):
        export(controllers.make(SDRE, late), tmp_path)
    assert export(controllers.make("sdre[rehearsal=false,predict=false]", late), tmp_path)
