"""What made a row: our code, the libraries and the machine."""

from __future__ import annotations

import contextlib
import functools
import os
import platform
import re
from importlib import metadata
from pathlib import Path

from benchmark._running.fingerprints.shadowing import ROOT
from envs.utils.digests import digest_of

_NUMERICAL = ("numpy", "scipy", "casadi", "numba", "llvmlite", "gymnasium", "osqp", "daqp", "cvxpy")
_OPTIONAL = ("torch", "stable-baselines3", "mujoco", "fmpy")
_CONTROLLERS = ("controllers/**/*",)
_HARNESS = (
    "benchmark/episode.py",
    "benchmark/_warning_signs.py",
    "benchmark/_lingering.py",
    "benchmark/_running/workers/scoring.py",
)
_SCORING = ("envs/**/*", *_CONTROLLERS, *_HARNESS)


def code_digest(root: Path = ROOT) -> str:
    """A digest of all of our code and data that a score can depend on."""
    return _sources_digest(root, _SCORING)


def controllers_digest() -> str:
    """A digest of the built-in controllers' code and data."""
    return _sources_digest(ROOT, _CONTROLLERS)


def _sources_digest(root: Path, patterns: tuple[str, ...]) -> str:
    listing = b""
    names = sorted(file.relative_to(root).as_posix() for pattern in patterns for file in root.glob(pattern))
    for name in names:
        if name.endswith((".py", ".json", ".npz")) and not name.startswith("envs/rendering/"):
            # A checkout on Windows may have other line endings.
            content = (root / name).read_bytes().replace(b"\r\n", b"\n")
            listing += f"{name} {len(content)} ".encode() + content
    return digest_of(listing)


@functools.cache
def packages() -> dict[str, str]:
    versions = {}
    for name in ("safetrack", *_NUMERICAL, *_OPTIONAL):
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def installation_digest() -> str:
    """Our code, and the versions of the libraries that compute for it."""
    versions = [packages().get(name) for name in _NUMERICAL]
    return digest_of(repr([code_digest(), versions]))


def usable_cores() -> int:
    """The cores that this process may run on, within its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores, -(-quota // period))
    return max(1, cores)


@functools.cache
def machine() -> tuple[str, dict[str, str | int]]:
    """This machine's label and description. Results get shared, so neither shows the host name."""
    description: dict[str, str | int] = {
        "cpu": _cpu(),
        "cores": os.cpu_count() or 1,
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
    }
    mark = digest_of(repr([platform.node(), description]), 6)
    description["packages"] = ", ".join(f"{name} {version}" for name, version in packages().items())
    return f"{description['cpu']} #{mark}", description


def _cpu() -> str:
    with contextlib.suppress(OSError):
        if match := re.search(r"^model name\s*:\s*(.+)", Path("/proc/cpuinfo").read_text(), re.MULTILINE):
            return " ".join(match[1].split())
    return platform.processor() or platform.machine() or "unknown processor"
