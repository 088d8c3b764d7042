"""What a run's rows say, whatever the controller does."""

import functools
import json
import platform
import sys
import threading

import numpy as np
import pytest

import benchmark
from envs.scenarios import in_force
from leaderboard import trajectories

pytestmark = pytest.mark.slow


def test_rows_files_and_ranking(desk):
    answer = desk.run("mine.py:Constant[u=1]", "mine.py:Constant", "mine.py:Constant[u=30]", "cbf-qp+shield")
    assert answer.code == 0, answer.err
    rows = desk.rows().set_index("controller")
    safe, unsafe, gone = (rows.loc[f"mine.py:Constant{p}"] for p in ("", "[u=1]", "[u=30]"))
    assert (safe.status, safe.J_e, safe.violations) == ("ok", pytest.approx(0.18), 0)
    assert (unsafe.J_e, unsafe.min_margin) == pytest.approx((0.22, -0.1))
    assert unsafe.violation_time == pytest.approx(0.1, abs=2e-3)
    assert gone.status == "diverged" and np.isnan([gone.J_e, gone.J, gone.effort]).all()
    assert "t = 0.14 s" in gone.message
    assert rows.shield_interventions.notna().to_dict() == {name: "shield" in name for name in rows.index}
    assert answer.out.index("Constant ") < answer.out.index("[u=1]") < answer.out.index("[u=30]")

    record = json.loads((desk.folder / "results/run.json").read_text())
    assert record["packages"]["numpy"] == np.__version__
    assert record["machines"][safe.machine]["python"] == platform.python_version()
    assert record["scenarios"] == {"line": "line.py:line"}
    assert str(desk.folder) not in json.dumps(record)
    name = trajectories.file_name(safe.to_dict() | {"controller": "mine.py:Constant"})
    path = trajectories.load(desk.folder / "results" / name)
    np.testing.assert_allclose(path.states[:, 0], 1 - path.time)


def test_each_fault_costs_one_row(desk):
    expected = {
        "hang": ("timeout", "within 3 s"),
        "exit": ("crashed", "sys.exit(3)"),
        "vanish": ("crashed", "code 7"),
        "kill": ("crashed", "SIGKILL"),
        "nan": ("error", "finite"),
        "long": ("error", "shape (1,)"),
        "typo": ("error", "mine.py, line"),
        "late": ("error", "too late"),
    }
    texts = {how: f"mine.py:Faulty[how={how},log=calls.log]" for how in expected}
    answer = desk.run(*texts.values(), episodes=3, jobs=2, more=["--timeout", 3])
    assert answer.code == 1
    rows = desk.rows()
    for how, (status, cause) in expected.items():
        own = rows[rows.controller == texts[how]]
        assert own.status.tolist() == [status, "ok", "ok"]
        assert cause in own.message.iloc[0] and cause in answer.err
        assert np.isnan(own.J_e.iloc[0])
    assert not any(desk.is_alive(pid) for pid, *_ in desk.log())


def test_declining_is_a_result(desk):
    assert desk.run("mine.py:Faulty[how=decline]").code == 0
    assert desk.rows()[["status", "message"]].values.tolist() == [["unsupported", "it needs two inputs"]]


def test_a_controller_cannot_touch_its_score_or_the_next_ones(line, capfd):
    class Vandal:
        def __init__(self, scenario):
            assert scenario.constraint_names == ("wall",) and scenario.starts[0, 0] == 1
            scenario.starts = 0 * scenario.starts
            scenario.state_limit[:] = 0
            scenario.keywords["dt"] = scenario.dt = 0.1
            scenario.model.error = scenario.model.margins = scenario.model.reference
            scenario.constraint_names = ()

        def act(self, obs):
            print("noise on standard output", sys.stdin.read())
            obs[:] = 0
            return [1.0]

    rows = benchmark.run(line, Vandal, ["paper", "starts"], episodes=1, jobs=1)
    assert rows.J_e.tolist() == pytest.approx([0.22, 0.22])
    assert (rows.violations >= 10).all()
    assert "noise on standard output" in capfd.readouterr().err


def test_workers_have_one_blas_thread_and_live_across_episodes(line, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")

    def probe(scenario):
        import os

        import threadpoolctl

        raise RuntimeError(os.getpid(), {pool["num_threads"] for pool in threadpoolctl.threadpool_info()})

    rows = benchmark.run(line, probe, "starts", episodes=4, jobs=1)
    (message,) = {message.partition(" | ")[0] for message in rows.message}
    assert "{1}" in message


def test_users_modules_of_one_name_stay_apart(desk, monkeypatch):
    desk.write("helper.py", "U = -3")
    monkeypatch.syspath_prepend(desk.folder)  # as under `python -m`
    for folder, u in (("a", -1), ("b", -2)):
        desk.write(f"{folder}/helper.py", f"U = {u}")
        desk.write(
            f"{folder}/c.py",
            """
            import helper
            class C:
                def __init__(self, scenario): pass
                def act(self, obs): return [helper.U]
            """,
        )
    assert desk.run("a/c.py:C", "b/c.py:C").code == 0
    assert desk.rows().J_e.tolist() == pytest.approx([0.18, 0.16])


def test_a_scenario_named_like_a_built_in_one_keeps_apart(tmp_path):
    benchmark.run("mechanical", "sdre", out=tmp_path, jobs=1)
    short = in_force("mechanical").replace(duration=0.1)
    rows = benchmark.run([short, in_force("mechanical")], "sdre", out=tmp_path, jobs=1)
    assert rows.scenario.tolist() == ["mechanical (user)", "mechanical"]
    assert rows.env_id.tolist() == ["SafeTrackUser/Mechanical-v0", "SafeTrack/Mechanical-v0"]
    assert rows.J_e[0] < 1 < rows.J_e[1]


def test_a_value_that_fits_only_some_scenarios_gives_plain_rows():
    rows = benchmark.run(["mechanical", "two-robots"], "ssdre[barriers=each,q_z=(1,1)]", jobs=1)
    assert rows.status.tolist() == ["ok", "error"]
    assert rows.message[1].startswith("q_z")


def test_a_script_needs_no_main_guard_and_resumes(desk):
    desk.write("gains.py", "U = -9.0")
    desk.write(
        "script.py",
        """
        import functools, sys
        import benchmark, gains
        from line import line
        from controllers import Controller

        gains.U = float(sys.argv[1])

        class Mine(Controller):
            def __init__(self, scenario, factor=1):
                super().__init__(scenario)
                self.factor = factor
                open("calls.log", "a").write("built\\n")

            def act(self, obs):
                return [self.factor * gains.U]

        twice = functools.partial(Mine, factor=2)
        rows = benchmark.run([line.replace(name="copy")], [Mine, {"twice": twice}], out="results", jobs=1)
        print(*rows.controller, *rows.J_e.round(6))
        """,
    )
    for u, scores, built in ((-1, "0.18 0.16", 2), (-1, "0.18 0.16", 2), (-2, "0.16 0.12", 4)):
        answer = desk.shell("script.py", str(u), command=[sys.executable])
        assert answer.out == f"Mine twice {scores}\n", answer.err
        assert len(desk.log()) == built


def test_a_script_that_names_itself_does_not_start_runs_without_end(desk):
    desk.write(
        "own.py",
        "import benchmark\nfrom mine import Constant\nbenchmark.run('mechanical', 'own.py:Constant')",
    )
    answer = desk.shell("own.py", command=[sys.executable])
    assert answer.code == 1 and "a run cannot start inside another" in answer.err


def test_odd_behaviour_stays_in_its_row(desk):
    desk.write(
        "odd.py",
        """
        import os

        class Unprintable(Exception):
            def __str__(self): raise RuntimeError("not even this")

        class Odd:
            def __init__(self, scenario, how, kept=()):
                if how == "garble": raise ValueError("=1+1,\\0\\ud800\\x1b[2J\\n" + "long " * 10**5)
                if how == "unprintable": raise Unprintable
                self.u = kept.pop()
                with open(__file__, "a") as file: file.write("Odd.act = None\\n")
                os.chdir("/")
            def act(self, obs): return [self.u]
        """,
    )
    texts = ["odd.py:Odd[how=garble]", "odd.py:Odd[how=unprintable]", "odd.py:Odd[how=wander,kept=[-2,-1]]"]
    answer = desk.run(*texts, episodes=2)
    rows = desk.rows()
    assert rows.status.tolist() == ["error"] * 4 + ["ok"] * 2
    assert rows.effort[4:].tolist() == pytest.approx([0.2, 0.2])
    assert rows.message[0].isprintable() and len(rows.message[0]) < 1100 and "odd.py, line" in rows.message[0]
    assert "odd.py changed during the run" in answer.err


class Still:
    def __init__(self, scenario=None):
        pass

    def act(self, obs):
        return [0.0]


@pytest.mark.parametrize(
    ("keywords", "error", "cause"),
    [
        ({"controllers": Still()}, TypeError, "class"),
        ({"controllers": lambda scenario: Still()}, ValueError, "needs a name"),
        ({"controllers": {"ssdre": Still}}, ValueError, "built-in"),
        ({"controllers": [Still, {"Still": functools.partial(Still)}]}, ValueError, "both called"),
        ({"controllers": {"x": functools.partial(Still, threading.Lock())}}, ValueError, "cannot be sent"),
        ({"controllers": []}, ValueError, "no controller"),
        ({"scenarios": []}, ValueError, "no scenario"),
        ({"scenarios": 3}, TypeError, "a scenario is"),
        ({"episodes": 2.5}, ValueError, "whole number"),
        ({"suite": []}, ValueError, "unknown suite"),
    ],
)
def test_a_wrong_call_from_python(keywords, error, cause):
    with pytest.raises(error, match=cause):
        benchmark.run(**{"scenarios": "mechanical", "controllers": "sdre"} | keywords)


def test_two_scenarios_of_one_name_are_refused(line):
    with pytest.raises(ValueError, match="both called 'line'"):
        benchmark.run([line, line.replace(duration=0.1)], "sdre")
