import os
import shutil
import subprocess
import sys

import casadi as ca
import gymnasium
import matplotlib
import numpy as np
import pytest
from matplotlib.path import Path

import envs
from envs.rendering.scene import TIME, Scene, moving_at, scene_of
from envs.scenarios import FIELD_NAMES, NAMES, in_force

PENDULUM = envs.Scenario(
    name="pendulum",
    dynamics=lambda x, u: [x[1], 9.81 * ca.sin(x[0]) + u[0]],
    output=lambda x: [x[0]],
    reference_dynamics=lambda v: [v[1], -v[0]],
    reference_output=lambda v: [v[0]],
    constraints={"tilt": lambda x: 0.25 - x[0] ** 2, "speed": lambda x: 9 - x[1] ** 2},
    x0=[0.1, 0.0],
    v0=[0.0, 0.7],
    u_min=[-20],
    u_max=[20],
    duration=10.0,
)


def shaded(scene, points):
    return sum(Path(outline).contains_points(points) for outline in scene.unsafe) % 2 == 1


@pytest.mark.parametrize(
    "scenario", [*NAMES, *FIELD_NAMES, PENDULUM, PENDULUM.replace(name="free", constraints={})], ids=str
)
@pytest.mark.slow
def test_frames_follow_the_episode_and_start_afresh_with_the_next(scenario):
    env = envs.make(scenario, render_mode="rgb_array")
    env.reset(seed=0)
    first = env.render()
    for _ in range(20):
        env.step(0.3 * env.action_space.high)
    later = env.render()
    assert (first.dtype, first.shape[1:], first.shape[0] % 2) == (np.uint8, (640, 3), 0)
    below_header = slice(100, None)
    assert (later[below_header] != first[below_header]).any()
    env.reset(seed=0)
    assert np.array_equal(env.render(), first)
    env.close()


@pytest.mark.parametrize("name", ["mechanical", "mechanical-ring", "cable-robot"])
@pytest.mark.parametrize("derived", [False, True])
def test_the_shaded_region_is_where_a_constraint_is_broken(name, derived):
    scenario = plant = in_force(name)
    if derived:
        scenario = plant.replace(dynamics=lambda x, u: 2 * plant.model.dynamics(x, u))
    scene = scene_of(scenario)
    assert (scene.kind == "outputs") == derived
    points = np.random.default_rng(0).uniform(scene.limits[::2], scene.limits[1::2], (2000, 2))
    states = np.zeros((2000, 4))
    states[:, [0, 2] if name == "cable-robot" else [0, 1]] = points
    unsafe = np.array([scenario.model.margins(x).min() <= 0 for x in states])
    assert unsafe.sum() > 100
    assert (shaded(scene, points) != unsafe).mean() < 0.005
    assert Scene.from_json(scene.to_json()) == scene


@pytest.mark.parametrize("name", ["two-robots", "reactor"])
def test_a_plant_has_its_picture_under_any_name(name):
    scene = scene_of(in_force(name).replace(name="mechanical", duration=1.0))
    assert name in (scene.kind, scene.plant)


def test_one_output_is_drawn_against_time_without_the_speed_limit():
    scene = scene_of(PENDULUM)
    assert (scene.bodies, scene.not_drawn) == (((TIME, 0),), ("speed",))
    assert shaded(scene, [(5, y) for y in (-0.51, -0.49, 0.49, 0.51)]).tolist() == [True, False, False, True]


@pytest.mark.slow
def test_an_obstacle_is_found_behind_a_nonlinear_output():
    def tip(q):
        return ca.vertcat(ca.cos(q[0]) + ca.cos(q[0] + q[1]), ca.sin(q[0]) + ca.sin(q[0] + q[1]))

    arm = PENDULUM.replace(
        name="arm",
        dynamics=lambda x, u: u,
        output=tip,
        reference_output=lambda v: v,
        constraints={"post": lambda x: ca.sumsqr(tip(x) - ca.DM([0.5, 1.2])) - 0.3**2},
        x0=[0.0, 1.0],
        v0=[1.4, 0.0],
        u_min=[-1, -1],
        u_max=[1, 1],
    )
    (outline,) = scene_of(arm).unsafe
    assert np.hypot(*(np.array(outline) - [0.5, 1.2]).T) == pytest.approx(0.3, abs=0.01)


CROSSING = envs.Scenario(
    name="crossing-walker",
    states=["east [m]", "north [m]", "speed [m/s]"],
    dynamics=lambda x, u: [x[2], u[1], u[0]],
    output=lambda x: x[:2],
    reference=envs.references.steps([0, 1], [[0, 0], [10, 0]]),
    constraints={"walker": lambda x, t: (x[0] - 5) ** 2 + (x[1] + 4 - 4 * t) ** 2 - 1},
    x_max=[None, None, 9],
    x0=[0, 0, 0],
    u_min=[-5, -5],
    u_max=[5, 5],
    duration=2.0,
    dt=0.1,
)


@pytest.mark.slow
def test_a_moving_region_is_traced_where_it_is_and_the_axes_have_names():
    scene = scene_of(CROSSING)
    assert (scene.labels, scene.unsafe, scene.not_drawn) == (("east [m]", "north [m]"), (), ("speed max",))
    for time in (0.0, 0.7, 2.0):
        (outline,) = moving_at(CROSSING, np.array([time]))
        assert np.hypot(*(np.array(outline) - [5, 4 * time - 4]).T) == pytest.approx(1, abs=0.02)
    assert Scene.from_json(scene.to_json()) == scene
    assert scene_of(CROSSING.replace(outputs=["a [mm]", "b [K]"])).labels == ("a [mm]", "b [K]")


@pytest.mark.slow
def test_a_frame_shows_the_moving_region_only_at_its_own_time():
    def rows_of_the_region():
        red, green, blue = env.render()[100:].astype(int).transpose(2, 0, 1)
        return np.flatnonzero(((red - green > 10) & (red - blue > 10)).any(axis=1))

    env = envs.make(CROSSING, render_mode="rgb_array")
    env.reset(seed=0)
    first = rows_of_the_region()
    for _ in range(20):
        env.step([0.0, 0.0])
    last = rows_of_the_region()
    # It has gone north by four times its width.
    assert (first.mean() - last.mean()) / np.ptp(first) == pytest.approx(4, rel=0.1)


def test_against_time_a_moving_limit_is_its_own_curve():
    lid = PENDULUM.replace(constraints={"lid": lambda x, t: 0.5 + 0.2 * ca.sin(t) - x[0]})
    times = np.linspace(0.1, 9.9, 30)
    for offset in (-0.01, 0.01):
        points = np.column_stack([times, 0.5 + 0.2 * np.sin(times) + offset])
        assert (shaded(scene_of(lid), points) == (offset > 0)).all()


def test_a_reference_is_broken_where_it_jumps_and_nowhere_else():
    time = np.linspace(0, 2, 21)
    circle = np.column_stack([np.cos(time), np.sin(time)])
    for targets, gaps in ((circle, []), (circle + 3 * (time[:, None] > 1), [11]), (0 * circle, [])):
        (track,) = scene_of(CROSSING).reference_paths(time, targets)
        assert np.flatnonzero(np.isnan(track[:, 0])).tolist() == gaps


@pytest.mark.slow
def test_record_video_writes_a_film(tmp_path):
    from moviepy import VideoFileClip

    env = envs.make(PENDULUM.replace(duration=0.2), render_mode="rgb_array")
    env = gymnasium.wrappers.RecordVideo(env, str(tmp_path / "films"))
    env.reset(seed=0)
    for _ in range(20):
        env.step([0.0])
    env.close()
    (film,) = (tmp_path / "films").glob("*.mp4")
    with VideoFileClip(str(film)) as clip:
        assert (clip.size[0], clip.fps) == (640, 100)
        assert clip.duration == pytest.approx(0.2, abs=0.03)


def test_human_mode_without_a_display_says_so_and_runs_on(caplog):
    matplotlib.use("agg")
    env = envs.make("mechanical", render_mode="human")
    env.reset(seed=0)
    env.step([0.0, 0.0])
    assert env.render() is None
    assert caplog.text.count("no display") == 1
    env.close()


@pytest.mark.skipif(not shutil.which("xvfb-run"), reason="xvfb-run is not installed")
def test_human_mode_shows_the_last_frame_in_a_window():
    pytest.importorskip("tkinter")
    code = """
import envs, numpy as np
from matplotlib import pyplot
window, film = (envs.make("cable-robot", "slow", render_mode=mode) for mode in ("human", "rgb_array"))
for env in (window, film):
    env.reset(seed=0)
    while not env.step([0.0, 0.0])[2]:
        pass
assert np.array_equal(pyplot.gcf().axes[0].images[0].get_array(), film.render())
window.close()
assert not pyplot.get_fignums()
"""
    command = ["xvfb-run", "-a", sys.executable, "-c", code]
    done = subprocess.run(
        command, env={**os.environ, "MPLBACKEND": "tkagg"}, capture_output=True, timeout=120
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_importing_envs_loads_no_plotting():
    code = "import sys, envs; sys.exit(bool({'matplotlib', 'contourpy', 'PIL'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
