"""A MuJoCo file as the true plant."""

from __future__ import annotations

import math
import os
import pickle
import re
from pathlib import Path
from typing import Any

import numpy as np

from envs.physics.truths import BlackBox, Exchange, PlantError, Rig, existing_file
from envs.utils.digests import digest_of
from envs.utils.extras import require
from envs.utils.types import Array

_MOST_STEPS = 100_000  # in a period
# No rigid body gets so far or so fast. Past it, an episode would end as the controller's fault.
_EXPLODED = 1e6
_UNSTABLE = "the simulation is unstable. Try a shorter timestep, or the integrator implicitfast"


def mujoco(file: str | os.PathLike[str]) -> MuJoCo:
    """An MJCF or URDF file as a truth. The state is `[qpos, qvel]`, and the input is `ctrl`."""
    return MuJoCo(existing_file(file))


def library() -> Any:
    return require("mujoco", "mujoco")


def quiet_data(model: Any, data: Any = None) -> Any:
    """An `MjData`, new or reset. MuJoCo logs a warning to a file only if its count is zero."""
    data = library().MjData(model) if data is None else data
    library().mj_resetData(model, data)
    data.warning.number[:] = 1
    return data


class MuJoCo(BlackBox):
    """It holds the compiled model, with its meshes, and never reads the files again."""

    def __init__(self, file: Path) -> None:
        mj, self.name = library(), file.name
        is_urdf = bool(re.match(rb"[^<]*(<[?!][^>]*>\s*)*<robot\b", _without_comments(file.read_bytes())))
        mj.mj_clearCache(mj.mj_getCache())  # it would miss an edit made within the same second
        try:
            spec = mj.MjSpec.from_file(str(file))
            if is_urdf and not spec.actuators:
                _add_motors(spec)
            model = spec.compile()
            named = _meshes(spec, file) if is_urdf else mj.mju_getXMLDependencies(str(file))
        except (ValueError, mj.FatalError) as error:
            raise ValueError(f"MuJoCo cannot load {file}: {str(error).strip()}") from None
        others = {Path(os.path.abspath(name)) for name in named if os.path.isfile(name)} - {file}
        self.files = (file, *sorted(others))
        self._digest = digest_of(" ".join([_content(file), *sorted(map(_content, others))]))
        self._compiled = pickle.dumps(model)
        self._sizes, self._timestep = (model.nq, model.nv, model.nu), float(model.opt.timestep)

    def model(self) -> Any:
        """A new `MjModel`."""
        library()
        return pickle.loads(self._compiled)

    def open(self, step: float) -> Rig:
        return _Simulation(self)

    def digest(self) -> str:
        return self._digest

    def check(self, nx: int, nu: int) -> None:
        nq, nv, controls = self._sizes
        if (nq + nv, controls) != (nx, nu):
            raise ValueError(
                f"truth: {self.name} has {nq + nv} states ({nq} in qpos, {nv} in qvel) and {controls} "
                f"input(s), but the scenario has {nx} and {nu}"
            )

    def samples(self, period: float) -> int:
        """Equal steps that fill the period, and are never longer than the file's."""
        if not period <= _MOST_STEPS * self._timestep:
            raise ValueError(f"{self.name}: a period may hold at most {_MOST_STEPS:,} of its timesteps")
        return max(1, math.ceil(period / self._timestep - 1e-9))


def _without_comments(xml: bytes) -> bytes:
    return re.sub(rb"<!--.*?-->", b"", xml, flags=re.DOTALL)


def _content(file: Path) -> str:
    data = file.read_bytes()
    # A checkout on Windows may have other line endings.
    return digest_of(data if b"\0" in data else data.replace(b"\r\n", b"\n"))


def _add_motors(spec: Any) -> None:
    """A URDF has no actuators. Each joint with an effort limit gets a motor of that strength."""
    for joint in spec.joints:
        low, high = joint.actfrcrange
        if low < high:
            to_joint = library().mjtTrn.mjTRN_JOINT
            spec.add_actuator(
                name=joint.name, target=joint.name, trntype=to_joint, ctrllimited=True, ctrlrange=[low, high]
            )


def _meshes(spec: Any, file: Path) -> list[Path]:
    names = [Path(mesh.file).name if spec.strippath else mesh.file for mesh in spec.meshes]
    return [file.parent / spec.meshdir / name for name in names]


class _Simulation(Rig):
    def __init__(self, box: MuJoCo, state: Array | None = None) -> None:
        self._box, self._mj, self._model = box, library(), box.model()
        self._model.opt.disableflags |= int(self._mj.mjtDisableBit.mjDSBL_AUTORESET)
        self._data, self._options = quiet_data(self._model), self._model.opt
        self._warnings = self._data.warning.number
        self._exchange: Exchange | None = None
        self._unwarned = self._warnings.tobytes()
        if state is not None:
            self._mj.mj_setState(self._model, self._data, state, self._mj.mjtState.mjSTATE_INTEGRATION)

    def __reduce__(self) -> tuple[Any, ...]:
        everything = self._mj.mjtState.mjSTATE_INTEGRATION
        state = np.empty(self._mj.mj_stateSize(self._model, everything))
        self._mj.mj_getState(self._model, self._data, state, everything)
        return _Simulation, (self._box, state)

    def reset(self, x0: Array, seed: int, t: float) -> None:
        quiet_data(self._model, self._data)
        self._data.qpos, self._data.qvel = np.split(x0, [self._model.nq])
        self._data.time = t

    def _connect(self, exchange: Exchange) -> None:
        """Memoryviews are copied faster than arrays, whose copies would rival a small model's step."""
        data, (acting, span, sample, _) = self._data, exchange
        arrays = (data.ctrl, data.qpos, data.qvel, acting, span, *np.split(sample, [self._model.nq]))
        self._exchange, self._views = exchange, [array.data for array in arrays]

    def run_period(self, exchange: Exchange) -> None:
        if exchange is not self._exchange:
            self._connect(exchange)
        ctrl, qpos, qvel, acting, span, positions, speeds = self._views
        model, data, step, score, timestep = self._model, self._data, self._mj.mj_step, exchange.score, 0.0
        while dt := span[0]:
            if dt != timestep:
                self._options.timestep = timestep = dt
            ctrl[:] = acting
            step(model, data)
            positions[:] = qpos
            speeds[:] = qvel
            score()
        if (
            self._warnings.tobytes() != self._unwarned
            or not math.hypot(*exchange.sample.tolist()) < _EXPLODED
        ):
            raise PlantError(f"by t = {data.time:.6g}, {self._trouble()}")

    def _trouble(self) -> str:
        kinds = [self._mj.mjtWarning(int(k)).name for k in np.flatnonzero(self._warnings > 1)]
        if any(kind.endswith("FULL") for kind in kinds):
            return "MuJoCo had dropped contacts or constraints. Give it more <size memory>"
        return _UNSTABLE + "".join(f" ({kind})" for kind in kinds[:1])
