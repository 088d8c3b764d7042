"""A scenario from a robot's file."""

from __future__ import annotations

import dataclasses
import os
import re
from typing import Any

import numpy as np

from envs.physics import mujoco_tree
from envs.physics.mujoco_plant import mujoco
from envs.physics.tree import Tree
from envs.scenario import MAX_SIZE, Scenario
from envs.utils import checks
from envs.utils.types import Array, Expression


def from_mujoco(file: str | os.PathLike[str], **keywords: Any) -> Scenario:
    """A tree of hinge and slide joints with motors, from MJCF or URDF, with MuJoCo as its truth.

    The file gives the model, the names, the start and the limits; the output is the joints' positions.
    Any keyword of `Scenario` takes the place of what the file gives. docs/own-plant.md has the rest.
    """
    truth = mujoco(file)
    model = truth.model()

    def refuse(what: str) -> ValueError:
        return ValueError(
            f"from_mujoco models trees of hinge and slide joints with motors, but {truth.name} has {what}. "
            "Take that out, or write the dynamics yourself and give truth=physics.mujoco(file)"
        )

    if found := list(mujoco_tree.unsupported(model)):
        raise refuse("; ".join(found))
    checks.integer(f"the number of joints in {truth.name}", model.njnt, 1, MAX_SIZE // 2)
    tree, limits = mujoco_tree.tree_of(model), mujoco_tree.input_limits(model)
    if not mujoco_tree.agrees(model, tree, limits):
        raise refuse("a force that such a model lacks: their accelerations differ")
    derived = _names(model, tree) | _start_and_range(model)
    derived |= {"u_min": limits[0], "u_max": limits[1]}
    derived |= {"name": re.sub(r"[^\w .-]", "_", truth.files[0].stem)[:64].strip(" .-") or "robot"}
    derived |= {"truth": truth, "output": _positions}
    if "output" in keywords:
        del derived["outputs"]
    given = derived | keywords
    given.setdefault("dynamics", _saturating(tree, limits, given, derived["inputs"]))
    scenario = Scenario(**given)
    for start in scenario.starts:
        if contact := mujoco_tree.contact_at(model, start[: model.nq]):
            raise refuse(f"{contact} at the start")
    return scenario


def _positions(x: Expression) -> Expression:
    return x[: x.numel() // 2]


def _names(model: Any, tree: Tree) -> dict[str, Any]:
    joints = [mujoco_tree.joint_name(model, j) for j in range(model.njnt)]
    units = ["m" if link.slides else "rad" for link in tree.links]
    positions = [f"{name} [{unit}]" for name, unit in zip(joints, units, strict=True)]
    speeds = [f"{name} speed [{unit}/s]" for name, unit in zip(joints, units, strict=True)]
    inputs, driven = [], model.actuator_trnid[:, 0].tolist()
    for a, j in enumerate(driven):
        force, unit = ("force", "N") if tree.links[j].slides else ("torque", "N m")
        name = model.actuator(a).name or (joints[j] if driven.count(j) == 1 else f"motor{a}")
        # A log's columns are found by name, so an input must not share its joint's.
        name += f" {force}" if name in joints else ""
        inputs.append(f"{name} [{unit}]" if tree.drive[j, a] == 1 else name)
    return {"states": positions + speeds, "inputs": inputs, "outputs": positions}


def _start_and_range(model: Any) -> dict[str, Any]:
    q, speed = (model.key_qpos[0], model.key_qvel[0]) if model.nkey else (model.qpos0, np.zeros(model.nv))
    # A joint's stop acts from its margin on, and would keep the joint from ever reaching the range's end.
    stops = model.jnt_range + np.outer(model.jnt_margin, [1, -1])
    low, high = np.where(model.jnt_limited[:, None], stops, [-np.inf, np.inf]).T
    free = np.full(model.nv, np.inf)
    return {"x0": np.r_[q, speed], "x_min": np.r_[low, -free], "x_max": np.r_[high, free]}


def _saturating(tree: Tree, limits: tuple[Array, Array], given: dict[str, Any], names: list[str]) -> Tree:
    """The model saturates as MuJoCo does, but only if the scenario's limits let an input get that far."""
    low, high = (checks.limits(key, given[key], len(names), np.inf) for key in ("u_min", "u_max"))
    for name, width in zip(names, high - low, strict=True):
        if np.isinf(width):
            raise ValueError(
                f"the motor {name!r} has no limits. Give it a ctrlrange, or give u_min and u_max"
            )
    beyond = (low < limits[0]).any() or (high > limits[1]).any()
    return dataclasses.replace(tree, saturation=limits) if beyond else tree
