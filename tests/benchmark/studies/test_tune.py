import json
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import controllers
from benchmark._search.study import Tunable
from benchmark.episode import Rollout
from benchmark.scenario_text import load_scenario
from controllers.nmpc import NMPC
from envs import suites
from envs.scenarios import BUILT_IN_NAMES, in_force

TUNE = "tune -s problems.py:cart -c problems.py:PD --episodes 3 --out {} --trials {}".format


def entry(folder):
    return json.loads(Path(folder, "tuned.json").read_text())["controllers"]["problems.py:PD"]["cart"]


def episodes_run():
    log = Path("starts.log")
    starts = [float(line) for line in log.read_text().split()] if log.exists() else []
    log.unlink(missing_ok=True)
    return starts


@pytest.mark.slow
def test_it_prints_a_better_and_safe_controller_found_on_tuning_draws(command):
    code, output = command(TUNE("a", 40))
    assert code == 0
    assert "trials failed, the first with RuntimeError: as asked" in output
    scenario = load_scenario("problems.py:cart", "starts")
    assert set(episodes_run()) == {suites.numbered_draw(scenario, 0, k, "tuning").x0[0] for k in range(3)}

    def scores(text):
        controller = controllers.make(text, scenario)
        return [Rollout(scenario, 0, k, "tuning").run(controller).metrics for k in range(3)]

    tuned = scores(shlex.split(output.splitlines()[-1])[-1])
    assert not any(score.violations for score in tuned)
    assert np.mean([score.J_e for score in tuned]) == pytest.approx(entry("a")["J_e"])
    assert entry("a")["J_e"] < 0.5 * np.mean([score.J_e for score in scores("problems.py:PD")])
    assert any(score.violations for score in scores("problems.py:PD[kp=300,kd=20]"))


# Dies while it holds the journal's lock, with half of the record that completes the fifth trial written.
KILLED_WHILE_WRITING = """
import json, os, signal, sys
from optuna.storages.journal import JournalFileBackend
from benchmark.cli import main

append, completed = JournalFileBackend.append_logs, []

def append_or_die(self, logs):
    completed.extend(log for log in logs if log.get("values"))
    if len(completed) == 5:
        self._lock.acquire()
        with open(self._file_path, "a") as file:
            file.write(json.dumps(logs[0])[:40])
        os.kill(os.getpid(), signal.SIGKILL)
    append(self, logs)

JournalFileBackend.append_logs = append_or_die
main(sys.argv[1:])
"""


@pytest.mark.slow
def test_a_search_that_ended_or_was_killed_resumes_to_the_same_answer_unless_its_code_changed(command):
    command(TUNE("whole", 15))
    everything = len(episodes_run())
    command(TUNE("parts", 13))
    command(TUNE("parts", 15))
    assert (len(episodes_run()), entry("parts")) == (everything, entry("whole"))
    killed = subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING, *TUNE("killed", 15).split()])
    assert killed.returncode == -signal.SIGKILL
    assert episodes_run()
    assert command(TUNE("killed", 15))[0] == 0
    assert 0 < len(episodes_run()) < everything
    assert entry("killed") == entry("whole")
    assert command(TUNE("killed", 15))[0] == 0
    assert not episodes_run()
    file = Path("problems.py")
    file.write_text(file.read_text().replace("kp=4.0", "kp=5.0"))
    command(TUNE("parts", 1))
    assert len(episodes_run()) == 3


@pytest.mark.slow
def test_a_journal_that_is_damaged_within_is_named_and_kept(command):
    command(TUNE("a", 2))
    (journal,) = Path("a").glob("*.log")
    journal.write_bytes(damaged := b"\0" + journal.read_bytes())
    code, output = command(TUNE("a", 3))
    assert code == 2
    assert f"{journal} is damaged at line 1" in output
    assert journal.read_bytes() == damaged


def test_a_journal_of_the_first_release_resumes_beside_the_lock_that_a_kill_left(command, monkeypatch):
    sample = shutil.copytree(Path(__file__).with_name("tuning_format_1"), "a")
    (journal,) = Path(sample).glob("*.log")
    Path(f"{journal}.lock").symlink_to(journal)  # relative, so it dangles
    stored = entry("a")
    monkeypatch.setattr("benchmark._search.tuning.study_name", lambda *_: journal.stem)
    assert command(TUNE("a", 3))[0] == 0
    assert not episodes_run()
    assert entry("a") == stored
    assert command(TUNE("a", 4))[0] == 0
    assert len(journal.read_text().split('"outcome"')) == 5


@pytest.mark.slow
def test_it_tunes_in_a_hard_suite_and_begins_again_when_a_table_changes(command):
    with open("problems.py", "a") as file:
        file.write(
            "from envs import references\n"
            "cart = cart.replace(reference=references.table('ramp.csv'), du_max=[100], constraints={})\n"
        )
    for target, episodes in ((0.5, 3), (0.5, 0), (0.6, 3)):
        Path("ramp.csv").write_text(f"time,x\n0,0\n1,{target}\n")
        assert command(TUNE("a", 1) + " --suite rough")[0] == 0
        assert len(episodes_run()) == episodes


def test_it_says_so_when_nothing_is_safe_and_keeps_given_parameters(command):
    code, output = command("tune -s problems.py:doomed -c problems.py:PD[mode=other] --trials 3 --episodes 1")
    assert code == 0
    assert "No trial was safe" in output
    assert "PD[mode=other" in output.splitlines()[-1]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ssdre", "sdre", "nmpc", "cbf-qp"])
def test_every_method_can_be_tuned_on_a_users_scenario(command, method):
    code, output = command(f"tune -s problems.py:cart -c {method} --trials 4 --episodes 1")
    assert code == 0
    assert "failed" not in output
    assert f"{method} on cart: mean J_e" in output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-c problems.py:Backwards", "'kp' must be a list of choices or a Range"),
        ("-c problems.py:Misspelt", "unknown problems.py:Misspelt parameter 'kq'"),
        ("-c problems.py:PD[kp=1,kd=1,mode=a]", "nothing to tune"),
        ("-c sdre --trials 0", "--trials must be"),
    ],
)
def test_a_wrong_call_is_named(command, arguments, message):
    code, output = command(f"tune -s problems.py:cart {arguments}")
    assert code == 2
    assert message in output


@pytest.mark.slow
def test_a_missing_optuna_gives_the_install_command(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "optuna", None)
    code, output = command(TUNE("a", 2))
    assert code == 2
    assert 'pip install ".[tune]"' in output
    assert controllers.make("ssdre-tuned", "mechanical").act(np.ones(6)).shape == (2,)


def test_a_stored_file_of_format_1_is_kept_and_added_to(command, repo):
    Path("a").mkdir()
    stored = json.loads(Path(shutil.copy(repo / "controllers/tuned.json", "a")).read_text())
    command(TUNE("a", 1))
    assert stored["format"] == 1
    assert stored["controllers"].items() < json.loads(Path("a/tuned.json").read_text())["controllers"].items()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ssdre", "sdre", "nmpc", "cbf-qp"])
def test_the_shipped_parameters_had_one_budget_and_give_their_recorded_score(repo, method):
    shipped = json.loads((repo / "controllers/tuned.json").read_text())["controllers"][method]
    assert list(shipped) == list(BUILT_IN_NAMES)
    assert {(e["trials"], e["episodes"], e["seed"], e["suite"]) for e in shipped.values()} == {
        (60, 10, 0, "starts")
    }
    for name in ("mechanical", "reactor"):
        scenario = in_force(name, "starts")
        controller = controllers.make(f"{method}-tuned", scenario)
        scores = [Rollout(scenario, 0, k, "tuning").run(controller).metrics.J_e for k in range(10)]
        assert np.mean(scores) == pytest.approx(shipped[name]["J_e"], rel=0.01)
    with pytest.raises(controllers.Unsupported, match="built-in scenarios only"):
        controllers.make(f"{method}-tuned", scenario.replace(dynamics=lambda x, u: [u[0]] * scenario.nx))


@pytest.mark.slow
@pytest.mark.parametrize("design", ["paper", "derived"])
def test_the_ranges_are_those_of_the_design_that_the_text_names(design):
    scenario, text = in_force("mechanical", "starts"), f"nmpc[design={design}]"
    spaces = {name: NMPC.search_space(scenario, name) for name in ("paper", "derived")}
    assert spaces["paper"] != spaces["derived"]
    assert Tunable(text, text).space(scenario) == spaces[design]
