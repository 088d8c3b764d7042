"""The main job, from an installation that has nothing to do with this checkout."""

import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from controllers.registry import ALL

pytestmark = pytest.mark.slow

PIP = [sys.executable, "-m", "pip", "--disable-pip-version-check", "--quiet"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation"]


def call(*words, cwd=None):
    done = subprocess.run([str(word) for word in words], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture(scope="module")
def clone(repo, tmp_path_factory):
    """A git repository of the sources as they are now, committed or not."""
    folder = tmp_path_factory.mktemp("source")
    for package in ("envs", "controllers", "leaderboard", "benchmark"):
        shutil.copytree(repo / package, folder / package, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(repo / name, folder)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    for words in (["init"], ["add", "."], [*identity, "commit", "--no-verify", "-m", "Sources"]):
        call("git", *words, cwd=folder)
    return folder


@pytest.fixture(scope="module")
def wheel(clone, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    call(*PIP, "wheel", *OFFLINE, "--wheel-dir", folder, clone)
    return next(folder.glob("*.whl"))


def install(desk, requirement):
    target = desk.folder / "site-packages"
    call(*PIP, "install", *OFFLINE, "--no-compile", "--target", target, requirement)
    env = os.environ | {"PYTHONPATH": str(target)}
    code = "import benchmark, controllers, envs, leaderboard as l; print(benchmark, controllers, envs, l)"
    assert desk.shell("-c", code, command=[sys.executable], env=env).out.count(str(target)) == 4
    return target, env


def test_all_from_a_wheel(desk, wheel):
    target, env = install(desk, wheel)
    for absent in ("torch", "stable_baselines3", "optuna", "dask", "distributed"):
        (target / f"{absent}.py").write_text(f"raise ModuleNotFoundError(name={absent!r})")
    own = "mine.py:Faulty[how=decline]"
    answer = desk.shell("all", "-c", own, env=env)
    assert answer.code == 0, answer.err
    assert desk.rows().groupby("controller").size().to_dict() == dict.fromkeys([*ALL, own], 6)
    rows = desk.rows().query("controller != @own")
    assert set(rows[~rows.controller.str.startswith("ppo")].status) == {"ok"}
    assert set(rows.status) <= {"ok", "diverged"}
    assert "ssdre+shield" in (desk.folder / "results/index.html").read_text(encoding="utf-8")

    answer = desk.shell("export", "-s", "mechanical", "-c", "ssdre", "--out", "c", env=env)
    assert answer.code == 0, answer.err
    assert all("controller_act" in (desk.folder / f"c/controller.{end}").read_text("utf-8") for end in "ch")
    desk.write("rig.csv", "time,x0\n" + "".join(f"{k / 100},{1 - k / 100}\n" for k in range(21)))
    answer = desk.shell("score", "rig.csv", "-s", "line.py:line", "--out", "lab", env=env)
    assert answer.code == 0, answer.err
    assert desk.rows("lab").J_e[0] == pytest.approx(0.18)

    answer = desk.shell("run", "-c", "sdre", "--scheduler", "tcp://127.0.0.1:1", "--fresh", env=env)
    assert answer.code == 2 and '".[cluster]"' in answer.err


def test_the_script_from_a_git_url(desk, clone, wheel):
    target, env = install(desk, f"git+{clone.as_uri()}")
    answer = desk.shell(*desk.words("mine.py:Constant"), command=[target / "bin/safetrack"], env=env)
    assert answer.code == 0, answer.err
    assert desk.rows().J_e.tolist() == [pytest.approx(0.18)]
    # So it does all that the wheel does.
    packed = [name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name]
    assert packed and [name for name in packed if not (target / name).is_file()] == []
