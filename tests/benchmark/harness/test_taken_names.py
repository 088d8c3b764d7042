"""A name that was free in an earlier release stays with the user who took it."""

import functools

import pytest

import benchmark
import controllers
from controllers import catalogue
from controllers.idle import Idle


@pytest.fixture
def installed(desk, monkeypatch):
    desk.write("site-packages/theirs.py", (desk.folder / "mine.py").read_text())
    desk.write("site-packages/their-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: their\nVersion: 1\n")
    names = {"controllers": ("idle", "lqr", "mppi", "nmpc"), "wrappers": ("cbf", "residual", "shield")}
    lines = [
        line
        for group, taken in names.items()
        for line in (f"[safetrack.{group}]", *(f"{name} = theirs:Constant" for name in taken))
    ]
    desk.write("site-packages/their-1.dist-info/entry_points.txt", "\n".join(lines))
    monkeypatch.syspath_prepend(desk.folder / "site-packages")


def test_a_plug_in_keeps_a_newer_name_and_cannot_take_an_older_one(installed):
    assert set(catalogue.CONTROLLER.plug_ins()) == {"idle", "lqr", "mppi"}
    assert set(catalogue.WRAPPER.plug_ins()) == {"cbf", "residual"}
    with pytest.warns(UserWarning, match="idle is the plug-in theirs:Constant.*controllers.idle:Idle"):
        assert type(controllers.make("idle", "mechanical")).__name__ == "Constant"
    assert isinstance(controllers.make("controllers.idle:Idle", "mechanical"), Idle)


@pytest.mark.slow
def test_a_run_scores_the_plug_in_and_says_so(installed, desk):
    with pytest.warns(UserWarning, match="idle is the plug-in"):
        rows = benchmark.run("line.py:line", ["idle", "controllers.idle:Idle"], jobs=1, progress=False)
    assert rows.J_e.tolist() == pytest.approx([0.18, 0.2])


@pytest.mark.slow
def test_a_users_object_keeps_a_newer_name(desk):
    class LQR:
        def __init__(self, scenario, u=-1.0):
            self.u = u

        def act(self, obs):
            return [self.u]

    given = [LQR, {"mppi": functools.partial(LQR, u=-2.0)}]
    rows = benchmark.run("line.py:line", given, jobs=1, progress=False)
    assert dict(zip(rows.controller, rows.J_e, strict=True)) == pytest.approx({"LQR": 0.18, "mppi": 0.16})
