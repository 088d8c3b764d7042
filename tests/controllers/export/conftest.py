import os
import shutil
import subprocess

import numpy as np
import pytest

import controllers
from controllers.export import export
from controllers.learned.network import Network
from envs.rl.features import Encoder
from envs.rl.scaling import Scaling

WARNINGS = ["-Wall", "-Wextra", "-pedantic", "-Wdouble-promotion", "-Wshadow", "-Wconversion", "-Werror"]


@pytest.fixture(scope="session")
def compilers():
    if not (shutil.which("cc") and shutil.which("c++")):
        report = pytest.fail if os.environ.get("SAFETRACK_REQUIRE_ARM") else pytest.skip
        report("the exported code was not compiled: cc or c++ is not installed")


@pytest.fixture
def in_c(compilers, tmp_path):
    """A controller's export, compiled. It must give no warning as C or as C++."""

    def compiled(controller, precision="single", **keywords):
        source = export(controller, tmp_path / precision, precision=precision, **keywords)[1]
        for language in (["cc", "-std=c99"], ["c++", "-std=c++11", "-x", "c++"]):
            command = [*language, *WARNINGS, "-c", source, "-o", tmp_path / f"{language[0]}.o"]
            done = subprocess.run(command, capture_output=True, text=True)
            assert (done.returncode, done.stderr) == (0, "")
        return controllers.make(str(source), controller.scenario)

    return compiled


@pytest.fixture
def rammer(tmp_path_factory):
    """A policy that always gives the largest input, or else one whose weights are random and large."""

    def policy(scenario, seed=None):
        scaling, path = Scaling.of(scenario), tmp_path_factory.mktemp("rammer") / "policy.npz"
        shape = Encoder(scenario, scaling).size, scenario.nu
        weights = np.random.default_rng(seed).normal(0, 0 if seed is None else 3, shape)
        with path.open("wb") as file:
            Network([(np.float32(weights), np.ones(scenario.nu, np.float32), "clip")], scaling).save(file)
        return controllers.make(str(path), scenario)

    return policy


@pytest.fixture
def printed(compilers, tmp_path):
    """The rows of numbers that a C program prints. Any access out of an array's bounds stops it."""

    def run(source):
        (tmp_path / "main.c").write_text(source, encoding="utf-8")
        checks = ["-fsanitize=bounds", "-fsanitize-undefined-trap-on-error"]
        subprocess.run(["cc", *WARNINGS, *checks, "main.c", "-lm", "-o", "main"], cwd=tmp_path, check=True)
        output = subprocess.run([tmp_path / "main"], capture_output=True, text=True, check=True).stdout
        return [list(map(float, line.split())) for line in output.splitlines()]

    return run
