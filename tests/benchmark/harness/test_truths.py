"""The harness on a plant that is not the model, on raw measurements, and with constraints on the input."""

import json
import shutil

import cloudpickle
import numpy as np
import pytest

import benchmark
import controllers
from benchmark.episode import Rollout
from controllers.user_code import load_object
from envs import physics

pytestmark = pytest.mark.slow

BLAME = "the plant (truth) is at fault"
RAW = "sensors[filter=false]"
RIGS = """
import functools, os, time
from line import line


class Rig:
    \"\"\"Half as quick as the model. It misbehaves from starts above `beyond`.\"\"\"

    running = 0

    def __init__(self, how="", beyond=0.98):
        if how == "build":
            raise OSError("no licence")
        self.how, self.beyond = how, beyond
        Rig.running += 1

    def reset(self, x0, seed):
        self.x, self.fault = x0, self.how * bool(x0[0] > self.beyond)
        if self.fault == "reset":
            raise KeyError("no such start")

    def advance(self, u, dt):
        if self.fault == "advance":
            raise ValueError("a fuse blew")
        if self.fault == "vanish":
            os._exit(7)
        while self.fault == "hang":
            time.sleep(0.01)
        self.x = self.x + 0.5 * u * dt * (float("nan") if self.fault == "nan" else 1)
        return self.x

    def close(self):
        Rig.running -= 1


def rig(how="", **more):
    return line.replace(name=how or "sound", truth=functools.partial(Rig, how, **more))


hanging, broken = rig("hang"), rig("advance")
"""
SLIDER = """<mujoco><option timestep="0.002"/><worldbody><body><joint name="s" type="slide" axis="1 0 0"/>
<inertial pos="0 0 0" mass="2" diaginertia="1 1 1"/></body></worldbody>
<actuator><motor joint="s"/></actuator></mujoco>"""


class Gain(controllers.Controller):
    def __init__(self, scenario, gain=1.0):
        super().__init__(scenario)
        self.gain = gain
        assert scenario.truth is None and b"fuse" not in cloudpickle.dumps(scenario)

    def act(self, obs):
        return -self.gain * self.check_observation(obs)[:1]

    @classmethod
    def search_space(cls, scenario):
        return {"gain": (0.5, 3.0)}


@pytest.fixture
def rig(desk):
    desk.write("rigs.py", RIGS)
    return load_object("rigs.py:rig")


def test_a_failed_plant_costs_one_row_which_blames_it(rig):
    faults = ["reset", "advance", "nan", "vanish", "hang", "build"]
    rows = benchmark.run(list(map(rig, faults)), "mine.py:Constant", "starts", episodes=2, jobs=1, timeout=3)
    first, second = (rows[rows.episode == k].set_index("scenario") for k in (0, 1))
    assert first.status.tolist() == ["error"] * 3 + ["crashed", "timeout", "error"]
    assert second.status.tolist() == ["ok"] * 5 + ["error"]
    assert first.message.str.startswith(BLAME).all() and rows.draw.str.startswith("dr").all()
    for fault, line in (("reset", "KeyError"), ("advance", "ValueError"), ("build", "OSError")):
        assert "rigs.py, line" in first.message[fault] and f"raise {line}(" in first.message[fault]


def test_a_controller_is_still_blamed_for_its_own_hang_or_crash(rig):
    texts = ["mine.py:Faulty[how=hang]", "mine.py:Faulty[how=vanish]"]
    rows = benchmark.run(rig(), texts, jobs=1, timeout=1.5)
    assert rows.status.tolist() == ["timeout", "crashed"] and not rows.message.str.contains("plant").any()


def test_a_simulator_is_closed_however_its_episode_ends(rig):
    sound, simulator = rig(), load_object("rigs.py:Rig")
    kept = [Rollout(sound), Rollout(sound), Rollout(sound)]
    kept[0].run(controllers.make("mine.py:Constant", sound))
    with pytest.raises(ValueError, match="bad input"):
        kept[1].run(controllers.make("mine.py:Faulty[how=nan]", sound))
    assert simulator.running == 0


def test_an_edit_to_a_truths_file_runs_its_rows_again(desk, line):
    pytest.importorskip("mujoco")
    desk.write("slider.xml", SLIDER)

    def score():
        task = {"dynamics": lambda x, u: [x[1], u[0]], "x0": [1, 0], "random_start": None, "workspace": None}
        slider = line.replace(truth=physics.mujoco("slider.xml"), noise_std=None, **task)
        return benchmark.run(slider, "mine.py:Constant[log=calls.log]", out="results", jobs=1).iloc[0]

    before = score()
    assert score().J_e == before.J_e and len(desk.log()) == 1
    desk.edit("slider.xml", 'mass="2"', 'mass="4"')
    after = score()
    assert after.definition != before.definition
    assert [0.2 - before.J_e, 0.2 - after.J_e] == pytest.approx([0.2**3 / 12, 0.2**3 / 24], rel=0.03)


def test_check_does_not_fail_a_controller_for_its_plant(desk, rig):
    answer = desk.cli("check", "mine.py:Constant", "-s", "rigs.py:broken")
    assert answer.code == 1 and BLAME in answer.out and "FAIL" not in answer.out


def test_falsify_passes_over_a_failed_plant_and_says_so(rig, capfd):
    assert not benchmark.falsify(rig("advance", beyond=0.9), Gain, budget=15).found
    assert BLAME in capfd.readouterr().out
    with pytest.raises(physics.PlantError, match="no episode could be finished"):
        benchmark.falsify(rig("build"), Gain, budget=15)


def test_a_case_on_a_black_box_with_an_unmodelled_actuator_replays(rig):
    finding = benchmark.falsify(rig(), "mine.py:Constant[u=2.0]", suite="unmodelled", budget=30, out="c.json")
    assert finding.outcome == "violation" and finding.replay().metrics.min_margin == finding.min_margin
    with open("c.json") as file:
        assert 0.01 <= json.load(file)["lag"][0] <= 0.02


@pytest.mark.parametrize("walls", [{}, {"wall": lambda x: 1.1 - x[0]}])
def test_falsify_presses_a_constraint_on_the_input(desk, line, capfd, walls):
    def peaked(scenario):
        return type("Peaked", (), {"act": lambda _, obs: [-3.0001 + 900 * (obs[0] - 0.85) ** 2]})()

    limited = line.replace(constraints=walls | {"power": lambda x, u: 3 + u[0]}, duration=0.01)
    assert benchmark.falsify(limited, peaked, budget=40).outcome == "violation"
    assert "broken: power\n" in capfd.readouterr().out


def test_tune_gives_a_failed_plant_no_score_and_resumes(rig, capfd):
    pytest.importorskip("optuna")
    for _ in range(2):
        row = benchmark.tune(rig("advance", beyond=0), Gain, trials=3, episodes=1).iloc[0]
        assert row.status == "error" and row.message.startswith(BLAME)
        assert "3 of 3 trials have no score" in capfd.readouterr().out


def test_train_stops_and_blames_the_plant(desk, rig):
    pytest.importorskip("stable_baselines3")
    with pytest.raises(physics.PlantError, match=r"plant \(truth\).*rigs.py, line"):
        benchmark.train(rig("advance", beyond=0), steps=100)
    assert load_object("rigs.py:Rig").running == 0


def test_what_needs_the_state_declines_measurements_of_the_same_size(desk, line):
    doubled = line.replace(measure=lambda x: [2 * x[0]]).under(RAW)
    for text in ("sdre", "sdre+controllers:Wrapper", "mine.py:Constant+shield"):
        with pytest.raises(controllers.Unsupported, match="observer of your own"):
            benchmark.play(doubled, text)

    class Halving(controllers.Controller):
        def __init__(self, scenario):
            self.inner = controllers.make("sdre", scenario)

        def act(self, obs):
            return self.inner.act(obs * [0.5, 1])

    plain = benchmark.play(doubled, "sdre", "sensors").metrics.J_e
    assert benchmark.play(doubled, Halving).metrics.J_e == pytest.approx(plain, rel=0.02)


def test_a_users_controller_in_python_or_c_takes_more_readings_than_states(desk, line):
    twice = line.replace(measure=lambda x: [x[0], 2 * x[0]]).under(RAW)
    assert benchmark.play(twice, Gain).metrics.J_e == pytest.approx(1 - np.exp(-0.2), rel=0.01)
    source = """
        typedef double controller_real;
        typedef struct { int unused; } controller_state;
        void controller_reset(controller_state *s) {}
        int controller_act(controller_state *s, const double *y, double *u) { *u = y[2] - y[1]; return 0; }
    """
    if shutil.which("cc"):
        J_e = benchmark.play(twice, str(desk.write("own.c", source))).metrics.J_e
        assert J_e == pytest.approx((1 - np.exp(-0.4)) / 2, rel=0.01)
