"""One episode's samples, stored with all that its figures need. docs/results.md is the format."""

from __future__ import annotations

import dataclasses
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from envs import Scenario
from envs.rendering.scene import TIME, Scene, drawn_targets, scene_of_run
from envs.rendering.signals import acting_inputs, margin_names, margins_at, outputs_at
from envs.suites import Draw
from envs.utils.types import Array
from leaderboard.format.columns import spelled_suite
from leaderboard.format.files import PathLike, bytes_of, slug, write_atomically

__all__ = ["Trajectory", "build", "file_name", "load", "save"]

FORMAT_VERSION = 1
FOLDER = "trajectories"
MAX_BYTES = 2**32  # unpacked

_EXACT = ("states", "inputs")
_DERIVED = ("outputs", "targets", "margins")
_UNREADABLE = (ValueError, TypeError, KeyError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error)


@dataclasses.dataclass(frozen=True, eq=False)
class Trajectory:
    """Arrays have one row per sample, except `inputs`, which has one per period."""

    dt: float
    states: Array  # the true [x, v]
    inputs: Array  # the commands, after clipping
    outputs: Array
    targets: Array  # the reference's outputs; an angle is within half a turn of the plant's
    margins: Array  # one column per constraint; those that hold the input come last
    constraint_names: tuple[str, ...]
    scene: Scene

    @property
    def time(self) -> Array:
        return self.dt * np.arange(len(self.outputs), dtype=np.float64)

    @property
    def error(self) -> Array:
        """‖e‖ at each sample."""
        return np.linalg.norm(self.outputs - self.targets, axis=1)

    @property
    def margin(self) -> Array:
        """The smallest constraint value at each sample."""
        return self.margins.min(axis=1, initial=np.inf)

    def for_figures(self) -> Trajectory:
        """A copy without the states and inputs, which make up most of a file."""
        return dataclasses.replace(self, states=self.states[:, :0], inputs=self.inputs[:, :0])

    def to_bytes(self) -> bytes:
        arrays: dict[str, Any] = {name: getattr(self, name) for name in _EXACT}
        with np.errstate(over="ignore"):
            arrays |= {name: np.asfortranarray(getattr(self, name), np.float32) for name in _DERIVED}
        return bytes_of(
            np.savez_compressed,
            format=FORMAT_VERSION,
            dt=self.dt,
            constraint_names=np.array(self.constraint_names, dtype=str),
            scene=self.scene.to_json(),
            **arrays,
        )


def build(scenario: Scenario, states: ArrayLike, inputs: ArrayLike, draw: Draw | None = None) -> Trajectory:
    """From the true `[x, v]` at each sample and the input of each period.

    With the episode's `draw`, outputs and margins are those under its own parameters, delays and gains.
    """
    samples = np.atleast_2d(np.asarray(states, dtype=np.float64))
    x, v = scenario.split(samples)
    commands = np.asarray(inputs, dtype=np.float64).reshape(-1, scenario.nu)
    outputs = outputs_at(scenario, x, v, draw)
    margins = margins_at(scenario, x, v, acting_inputs(scenario, x[0], commands, draw), draw)
    return Trajectory(
        dt=scenario.dt,
        states=samples,
        inputs=commands,
        outputs=outputs,
        targets=drawn_targets(scenario, outputs, scenario.model.reference_output.at_each(v)),
        margins=margins,
        constraint_names=margin_names(scenario),
        scene=scene_of_run(scenario, v, margins),
    )


def peaks(signals: Iterable[Array], count: int, stretch: int) -> np.ndarray:
    """The places of the ends, and of each signal's least and greatest sample in each stretch."""
    firsts, kept = np.arange(0, count, stretch), [np.array([0, count - 1])]
    for values in signals:
        blocks = np.pad(values, (0, -count % stretch), "edge").reshape(-1, stretch)
        kept += [firsts + blocks.argmin(axis=1), firsts + blocks.argmax(axis=1)]
    return np.unique(np.concatenate(kept))


def file_name(row: Mapping[str, Any]) -> str:
    """Where the trajectory of a row with this key lies, relative to the results folder."""
    scenario, controller, suite = (str(row[name]).strip() for name in ("scenario", "controller", "suite"))
    names = "_".join(map(slug, (scenario, controller, spelled_suite(suite))))
    return f"{FOLDER}/{names}_{int(row['episode'])}_{int(row['seed'])}.npz"


def save(trajectory: Trajectory, path: PathLike) -> None:
    """Write the file, all or nothing."""
    write_atomically(path, trajectory.to_bytes())


def load(path: PathLike) -> Trajectory:
    """Read a file that `save` wrote. Nothing in it is ever run."""
    with Path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                    raise ValueError(f"it unpacks to over {MAX_BYTES // 2**20:,} MB")
            file.seek(0)
            with np.load(file, allow_pickle=False) as data:
                return _checked(data)
        except _UNREADABLE as error:
            raise ValueError(f"{path} is not a readable trajectory: {error}") from None


def _drawable(values: np.ndarray) -> Array:
    """A run that blew up ends in infinities. As NaN they leave a gap in a line, and upset no arithmetic."""
    return np.where(np.isfinite(values), values, np.nan).astype(np.float64)


def _checked(data: Any) -> Trajectory:
    if (version := int(data["format"])) > FORMAT_VERSION:
        raise ValueError(f"it has format {version}, and this SafeTrack reads up to {FORMAT_VERSION}")
    result = Trajectory(
        dt=float(data["dt"]),
        constraint_names=tuple(map(str, data["constraint_names"])),
        scene=Scene.from_json(str(data["scene"])),
        **{name: data[name].astype(np.float64) for name in _EXACT},
        **{name: _drawable(data[name]) for name in _DERIVED},
    )
    samples, outputs = result.outputs.shape
    if not (
        samples > 0
        and 0 < result.dt < np.inf
        and result.states.ndim == result.inputs.ndim == 2
        and result.targets.shape == (samples, outputs)
        and result.margins.shape == (samples, len(result.constraint_names))
        and all(TIME <= index < outputs for body in result.scene.bodies for index in body)
        and (result.scene.encounter is None or 0 <= result.scene.encounter[0] < samples)
    ):
        raise ValueError("its arrays do not fit together")
    return result
