import re
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

from envs import Parameter, Scenario, suites
from envs.scenarios import in_force
from leaderboard import trajectories
from leaderboard.drawing import plots


@pytest.fixture
def run():
    rng = np.random.default_rng(0)
    return trajectories.build(in_force("mechanical"), rng.uniform(-4, 4, (11, 6)), rng.normal(size=(10, 2)))


def test_a_trajectory_comes_back_with_its_errors_and_margins(tmp_path, run):
    trajectories.save(run, tmp_path / "a.npz")
    back = trajectories.load(tmp_path / "a.npz")
    assert np.array_equal(back.states, run.states)
    assert np.array_equal(back.inputs, run.inputs)
    assert back.scene == run.scene
    position, target = run.states[:, :2], run.states[:, 4:]
    assert back.error == pytest.approx(np.hypot(*(position - target).T), rel=1e-5)
    assert back.margin == pytest.approx((9 - position**2).min(axis=1), rel=1e-5)


POINT = {
    "dynamics": lambda x, u: u,
    "output": lambda x: x,
    "u_min": [-1, -1],
    "u_max": [1, 1],
    "duration": 2,
    "dt": 0.1,
}


def test_the_error_of_an_angle_is_the_short_way_round():
    turn = Scenario(name="turn", reference=[-3.1, 0], angles=[0], x0=[3.1, 0], **POINT)
    states = [[heading, 0, -3.1, 0] for heading in (3.1, 3.1 + 4 * np.pi, -3.0)]
    run = trajectories.build(turn, states, np.zeros((2, 2)))
    assert run.error == pytest.approx([2 * np.pi - 6.2, 2 * np.pi - 6.2, 0.1])
    assert run.margins.shape == (3, 0)


def test_margins_follow_the_episodes_own_parameters():
    walled = {
        "constraints": {"wall": lambda x, p: p["wall"] - x[0]},
        "parameters": {"wall": Parameter(2, low=1, high=3)},
    }
    scenario = Scenario(name="walled", reference=[0.5, 0], x0=[0, 0], **walled, **POINT).under("parameters")
    draw = suites.numbered_draw(scenario, 0, 0)
    run = trajectories.build(scenario, [[0.25, 0, 0.5, 0]], np.zeros((0, 2)), draw)
    assert run.margin[0] == pytest.approx(draw.hidden["parameters"][0] - 0.25) != pytest.approx(1.75)


@pytest.mark.slow
def test_a_run_keeps_the_moving_region_of_its_closest_encounter(tmp_path):
    walker = {"walker": lambda x, t: (x[0] - 1) ** 2 + (x[1] + 1.2 - t) ** 2 - 0.5**2}
    passing = Scenario(name="passing", reference=lambda t: [t, 0], constraints=walker, x0=[0, 0], **POINT)
    time = np.linspace(0, 2, 21)
    built = trajectories.build(passing, np.column_stack([0 * time, 0 * time, time]), np.zeros((20, 2)))
    trajectories.save(built.for_figures(), tmp_path / "a.npz")
    run = trajectories.load(tmp_path / "a.npz")
    sample, (outline,) = run.scene.encounter
    assert run.margin == pytest.approx(0.75 + (1.2 - time) ** 2, rel=1e-6)
    assert sample == 12 and np.hypot(*(np.array(outline) - [1, 0]).T) == pytest.approx(0.5, abs=0.01)
    axes = Figure().subplots()
    plots.draw_paths(axes, {"mine": run})
    assert [text.get_text() for text in axes.texts] == ["t = 1.2"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"states": np.array([{}], dtype=object)}, "allow_pickle"),
        ({"format": 2}, "format 2"),
        ({"targets": np.zeros((3, 2))}, "do not fit"),
        ({"scene": "{}"}, "labels"),
    ],
)
def test_a_strange_archive_is_refused(tmp_path, run, change, cause):
    trajectories.save(run, tmp_path / "a.npz")
    with np.load(tmp_path / "a.npz") as data:
        np.savez(tmp_path / "b.npz", **(dict(data) | change))
    with pytest.raises(ValueError, match=rf"b\.npz is not a readable trajectory.*{cause}"):
        trajectories.load(tmp_path / "b.npz")


def test_file_names_are_plain_and_distinct_on_any_file_system(row, hostile_names):
    names = [*hostile_names, "a", "A", "a_b", "a-b", "a b", "x" * 500, "x" * 501, "CON", ".."]
    files = [trajectories.file_name(row(controller=name, scenario=name)) for name in names]
    assert len(set(files)) == len(names)
    assert all(re.fullmatch(r"trajectories/[a-z0-9][a-z0-9._-]{1,200}\.npz", file) for file in files)


@pytest.mark.slow
def test_a_worker_can_store_one_without_pandas_or_matplotlib():
    code = "import sys, leaderboard.trajectories; sys.exit(bool({'pandas', 'matplotlib'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("length", [601, 2514, 100_001])
def test_thinning_a_long_series_keeps_a_dip_of_one_sample(length):
    values = np.random.default_rng(length).uniform(1, 2, length)
    values[length // 3] = -1
    time, kept = plots.thin_series(np.arange(length), values)
    assert len(kept) <= plots.MAX_POINTS + 2
    assert (time[kept.argmin()], kept.min(), time[0], time[-1]) == (length // 3, -1, 0, length - 1)
