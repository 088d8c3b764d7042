"""`make compat`: runs job.py with the lowest declared versions, and on each other Python that is installed.

Each installation is a virtual environment under .compat/. Name some, such as `lowest` or `3.13`, to run
only those.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

REPO = Path(__file__).resolve().parents[2]
PROJECT = tomllib.loads((REPO / "pyproject.toml").read_text(encoding="utf-8"))["project"]
# The default Linux wheel of torch takes gigabytes, so only the lowest installation has the rl extra.
EXTRAS = ("cluster", "tune")
LOWEST_EXTRAS = (*EXTRAS, "rl")
TESTS = (
    "tests/compat/job.py",
    "tests/benchmark/harness/test_cluster.py::test_a_cluster_gives_the_local_rows",
    "tests/benchmark/studies/test_tune.py::test_a_search_that_ended_or_was_killed_resumes_to_the_same_answer_unless_its_code_changed",
    "tests/controllers/test_copying.py",
    "tests/leaderboard/test_render_command.py",
)


def supported_pythons():
    return re.findall(r"Python :: (3\.\d+)", " ".join(PROJECT["classifiers"]))


def lowest_versions():
    """Each declared lower bound as an exact version."""
    extras = [line for extra in LOWEST_EXTRAS for line in PROJECT["optional-dependencies"][extra]]
    bounds = (re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", line) for line in PROJECT["dependencies"] + extras)
    return {bound[1]: f"{bound[1]}=={bound[2]}" for bound in bounds if bound}


def find_python(version):
    """An interpreter that starts: pyenv puts a name on the path even for a version that is not selected."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    for path in (shutil.which(f"python{version}"), *sorted(pyenv.glob(f"versions/{version}.*/bin/python"))):
        if path and subprocess.run([path, "-c", ""], capture_output=True).returncode == 0:
            return path
    return None


def passes(name, python, extras, pins):
    folder = REPO / ".compat" / name
    own = folder / ("Scripts" if os.name == "nt" else "bin") / "python"
    install = ["install", "--quiet", "--no-compile", "--only-binary=:all:", "--upgrade"]
    commands = [
        [python, "-m", "venv", folder],
        [own, "-m", "pip", *install, "--editable", f".[{','.join(extras)}]", "psutil", "pytest", *pins],
        [own, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", *TESTS],
    ]
    # Versions of Numba would overwrite each other's cache beside the sources.
    env = os.environ | {"NUMBA_CACHE_DIR": str(folder / "numba")}
    # Or each worker would compile pandas anew, within an episode's time limit.
    env.pop("PYTHONDONTWRITEBYTECODE", None)
    env["PATH"] = os.pathsep.join([str(own.parent), env["PATH"]])
    return all(subprocess.run(command, cwd=REPO, env=env).returncode == 0 for command in commands)


def main():
    oldest, *others = supported_pythons()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of lowest, {', '.join(others)}")
    parser.add_argument("--torch", help="a requirement to install in place of the lowest torch")
    args = parser.parse_args()
    pins = lowest_versions() | ({"torch": args.torch} if args.torch else {})
    outcomes = {}
    for name in args.names or ["lowest", *others]:
        print(f"== {name}", flush=True)
        version, *packages = (
            (oldest, LOWEST_EXTRAS, pins.values()) if name == "lowest" else (name, EXTRAS, ())
        )
        if python := find_python(version):
            outcomes[name] = "passed" if passes(name, python, *packages) else "FAILED"
        else:
            outcomes[name] = f"not run: Python {version} is not installed"
    for name, outcome in outcomes.items():
        print(f"{name}: {outcome}")
    return int("FAILED" in outcomes.values() or "passed" not in outcomes.values())


if __name__ == "__main__":
    sys.exit(main())
