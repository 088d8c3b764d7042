"""FMUs as truths, and one plant as each kind of truth."""

import copy
import pickle
import shutil
import subprocess
import sys
import tempfile
import zipfile

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import envs
from benchmark._speed.truths import CARTPOLE
from envs import physics

fmpy = pytest.importorskip("fmpy")
pytest.importorskip("pythonfmu")
pytest.importorskip("mujoco")
pytestmark = pytest.mark.slow

POLE = """
import numpy as np

def rates(x, force):
    sin, cos = np.sin(x[1]), np.cos(x[1])
    push = (force + 0.05 * x[3] ** 2 * sin) / 1.1
    swing = (9.8 * sin - push * cos) / (0.5 * (4 / 3 - cos**2 / 11))
    return np.array([x[2], x[3], push - swing * cos / 22, swing])

def moved(x, force, dt):
    return x + dt * rates(x + dt / 2 * rates(x, force), force)

class Pole:
    def reset(self, x0, seed):
        self.x = x0

    def advance(self, u, dt):
        self.x = moved(self.x, u[0], dt)
        return self.x
"""
UNIT = """
from pythonfmu import Fmi2Causality, Fmi2Slave, Real

class Unit(Fmi2Slave):
    def __init__(self, **keywords):
        super().__init__(**keywords)
        for name in "s tilt speed spin F clock shown kept origin".split():
            setattr(self, name, 0.0)
            kind = {"F": Fmi2Causality.input}.get(name, Fmi2Causality.output)
            self.register_variable(Real(name, causality=kind))

    def exit_initialization_mode(self):
        self.kept = self.origin

    def do_step(self, t, dt):
        x = np.array([self.s, self.tilt, self.speed, self.spin])
        self.s, self.tilt, self.speed, self.spin = moved(x, self.F, dt).tolist()
        self.shown, self.clock = self.s, self.clock + t * dt + dt * dt / 2
        return self.F < 9.9
"""


@pytest.fixture(scope="module")
def unit(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unit")
    (folder / "pole_unit.py").write_text(POLE + UNIT)
    command = [sys.executable, "-m", "pythonfmu", "build", "-f", "pole_unit.py"]
    subprocess.run(command, cwd=folder, check=True)
    return folder / "Unit.fmu"


@pytest.fixture(scope="module")
def tally(cart):
    return cart.replace(dynamics=lambda x, u: u, x0=[0.5], duration=0.1, reference=lambda t: [t])


@pytest.mark.parametrize(("tilt", "safe"), [(0.18, True), (0.02, False)])
def test_one_cart_pole_scores_alike_as_each_kind_of_truth(unit, tmp_path, tilt, safe):
    (tmp_path / "pole.xml").write_text(CARTPOLE.format(integrator="RK4"))
    scope = {}
    exec(POLE, scope)
    task = {"output": lambda x: x[0], "reference": [1.0], "x0": [0, 0.01, 0, 0], "duration": 3.0, "dt": 0.02}
    pole = envs.from_mujoco(tmp_path / "pole.xml", x_min=[None, -tilt, None, None], **task)
    pole = pole.replace(x_max=[None, tilt, None, None])
    A = np.column_stack([scope["moved"](1e-6 * e, 0, 0.02) / 1e-6 for e in np.eye(4)])
    B = scope["moved"](np.zeros(4), 1e-6, 0.02)[:, None] / 1e-6
    P = solve_discrete_are(A, B, 3 * np.eye(4), np.eye(1))
    gain = np.linalg.solve(1 + B.T @ P @ B, B.T @ P @ A)
    boxed = physics.fmu(unit, states=["s", "tilt", "speed", "spin"], inputs=["F"])
    scores = []
    for truth in (pole.keywords["dynamics"], scope["Pole"], pole.truth, boxed):
        with envs.make(pole.replace(truth=truth)) as env:
            obs = env.reset(seed=0)[0]
            for _ in range(pole.steps):
                obs = env.step(gain @ ([1, 0, 0, 0] - obs[:4]))[0]
            scores.append(env.unwrapped.metrics())
    assert [score.J_e for score in scores] == pytest.approx([scores[0].J_e] * 4, rel=1e-4)
    assert [score.violations == 0 for score in scores] == [safe] * 4


def test_a_black_box_starts_at_the_episodes_time(unit, tally, hold):
    class Clock:
        def reset(self, x0, seed, t):
            self.x, self.t = x0, t

        def advance(self, u, dt):
            self.x, self.t = self.x + self.t * dt + dt * dt / 2, self.t + dt
            return self.x

    for truth in (physics.fmu(unit, ["clock"], ["F"]), Clock, lambda x, u, t: [t]):
        assert hold(tally.replace(truth=truth), v0=[7.0]).state[0] == pytest.approx(0.5 + 0.705)


@pytest.mark.parametrize(("name", "reason"), [("kept", "starts at 0"), ("shown", "moves as if from 0")])
def test_a_start_that_is_not_taken_is_an_error(unit, tally, hold, name, reason):
    with pytest.raises(physics.PlantError, match=f"'{name}' cannot be started at 0.5: it {reason}"):
        hold(tally.replace(truth=physics.fmu(unit, [name], ["F"])))


def test_other_variables_may_take_the_start(unit, tally, hold):
    assert hold(tally.replace(truth=physics.fmu(unit, ["kept"], ["F"], starts=["origin"]))).state[0] == 0.5


def test_wrong_names_and_files(unit, tally):
    for states, inputs, message in [(["sped"], ["F"], "Did you mean 'speed'"), (["s"], ["tilt"], "no input")]:
        with pytest.raises(ValueError, match=message):
            physics.fmu(unit, states, inputs)
    with pytest.raises(ValueError, match="is no FMU"):
        physics.fmu(__file__, ["s"], ["F"])
    assert (
        len({tally.replace(truth=physics.fmu(unit, [name], ["F"])).definition for name in ("s", "tilt")}) == 2
    )


def test_it_needs_no_file_and_leaves_none(unit, tally, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (file := tmp_path / "gone.fmu").write_bytes(unit.read_bytes())
    sent = pickle.dumps(physics.fmu(file, ["speed"], ["F"]))
    file.unlink()
    with envs.make(tally.replace(truth=pickle.loads(sent))) as env:
        runs = []
        for _ in range(2):
            env.reset(seed=0)
            runs.append([env.step([3.0])[0][0] for _ in range(10)])
        assert runs[0] == runs[1] and runs[0][-1] > 0.7
        copy.deepcopy(env)
        env.reset(seed=0)
        with pytest.raises(TypeError, match=r"gone\.fmu cannot be copied in mid-episode"):
            copy.deepcopy(env)
        with pytest.raises(physics.PlantError, match=r"gone\.fmu failed in advance"):
            env.step([10.0])
        env.reset(seed=0)
        assert env.step([3.0])[0][0] == runs[0][0]
    assert not list(tmp_path.iterdir())


# x' = u + t, in a global variable. It stops when x passes 9, and `fixed` cannot be written.
IN_C = """
#include <stdbool.h>
static double values[3];
void *fmi3InstantiateCoSimulation(void) { values[0] = values[1] = values[2] = 0; return values; }
void fmi3FreeInstance(void) {}
int fmi3EnterInitializationMode(void) { return 0; }
int fmi3ExitInitializationMode(void) { return 0; }
int fmi3SetFloat64(void *c, unsigned *at, long n, double *v) {
    values[*at] = *v;
    return *at == 2 ? 3 : 0;
}
int fmi3GetFloat64(void *c, unsigned *at, long n, double *v) { *v = values[*at]; return 0; }
int fmi3DoStep(void *c, double t, double h, bool keep, bool *event, bool *ends) {
    values[0] += h * (values[1] + t + h / 2);
    *ends = values[0] > 9;
    return 0;
}
"""
DESCRIPTION = """<fmiModelDescription fmiVersion="3.0" modelName="m" instantiationToken="m">
<CoSimulation modelIdentifier="m"/><ModelVariables>
<Float64 name="x" valueReference="0" causality="output" initial="exact" start="0"/>
<Float64 name="u" valueReference="1" causality="input" start="0"/><Float64 name="fixed" valueReference="2"/>
</ModelVariables><ModelStructure/></fmiModelDescription>"""


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="builds a library for Linux")
def test_a_compiled_unit_of_fmi_3(tally, tmp_path, hold):
    standard = dir(pytest.importorskip("fmpy.fmi3").FMU3Slave)
    unused = [name for name in standard if name.startswith("fmi3") and f"{name}(" not in IN_C]
    (tmp_path / "m.c").write_text(IN_C + "".join(f"int {name}(void) {{ return 3; }}\n" for name in unused))
    subprocess.run(["cc", "-shared", "-fPIC", "m.c", "-o", "m.so"], cwd=tmp_path, check=True)
    with zipfile.ZipFile(file := tmp_path / "m.fmu", "w") as archive:
        archive.writestr("modelDescription.xml", DESCRIPTION)
        archive.write(tmp_path / "m.so", f"binaries/{fmpy.platform_tuple}/m.so")
    rig = tally.replace(truth=physics.fmu(file, ["x"], ["u"]))
    first, second = envs.make(rig), envs.make(rig)
    first.reset(options={"v0": [7.0]})
    second.reset(options={"x0": [8.99]})
    assert first.step([2.0])[0][0] == pytest.approx(0.5 + 0.01 * 9.005)
    with pytest.raises(physics.PlantError, match="ended the simulation"):
        second.step([2.0])
    with pytest.raises(physics.PlantError, match="steps of one length"):
        hold(rig.replace(dead_time=0.0037))
    with pytest.raises(physics.PlantError, match=r"'fixed' cannot be started at 0\.5: it refuses"):
        hold(tally.replace(truth=physics.fmu(file, ["fixed"], ["u"])))
