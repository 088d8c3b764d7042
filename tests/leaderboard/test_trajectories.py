import re
import subprocess
import sys

import numpy as np
import pytest

from envs.scenarios import in_force
from leaderboard import plots, trajectories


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
