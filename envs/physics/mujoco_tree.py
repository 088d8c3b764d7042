"""The tree of joints in a compiled MuJoCo model. What a tree cannot stand for is refused by name."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any

import casadi as ca
import numpy as np

from envs.physics.mujoco_plant import library, quiet_data
from envs.physics.tree import WORLD, Link, Tree
from envs.utils.types import Array

_ROUNDING = 1e-13  # of an array's largest entry
_AGREEMENT, _TRIALS = 1e-6, 3


def unsupported(model: Any) -> Iterator[str]:
    mj, options = library(), model.opt
    for j in range(model.njnt):
        name, kind = repr(joint_name(model, j)), mj.mjtJoint(int(model.jnt_type[j])).name[6:].lower()
        if kind not in ("hinge", "slide"):
            yield f"the {kind} joint {name}"
        if model.jnt_stiffnesspoly[j].any() or model.dof_dampingpoly[model.jnt_dofadr[j]].any():
            yield f"polynomial stiffness or damping in the joint {name}"
        if model.jnt_actgravcomp[j]:
            yield f"actuatorgravcomp in the joint {name}"
    for a in range(model.nactuator):
        name = repr(model.actuator(a).name or a)
        if model.actuator_trntype[a] not in (int(mj.mjtTrn.mjTRN_JOINT), int(mj.mjtTrn.mjTRN_JOINTINPARENT)):
            yield f"the actuator {name}, which drives no joint"
        elif model.actuator_dyntype[a] or model.actuator_gaintype[a] or model.actuator_biastype[a]:
            yield f"the actuator {name}, which is no motor (but a servo, a muscle or a filter)"
        elif model.actuator_delay[a] or model.actuator_dampingpoly[a].any():
            yield f"a delay or polynomial damping in the actuator {name}"
        elif _disabled(model, "ACTUATION") or options.disableactuator >> int(model.actuator_group[a]) & 1:
            yield f"the disabled actuator {name}"
    others = {
        "a tendon": model.ntendon,
        "an equality constraint or mimic joint": model.neq,
        "a flex": model.nflex,
        "a plugin": model.nplugin,
        "a plastic spring": model.nplastic,
        "a fluid (density or viscosity)": options.density or options.viscosity,
        "no motor (in a URDF, no joint with an effort limit)": not model.nu,
    }
    yield from (name for name, present in others.items() if present)


def joint_name(model: Any, j: int) -> str:
    return str(model.joint(j).name or f"joint{j}")


def _disabled(model: Any, flag: str) -> bool:
    return bool(model.opt.disableflags & int(getattr(library().mjtDisableBit, f"mjDSBL_{flag}")))


def tree_of(model: Any) -> Tree:
    mj = library()
    data = mj.MjData(model)
    mj.mj_kinematics(model, data)  # at qpos0, where every frame is then placed
    carriers, parents = [WORLD], []  # the last joint above each body, and above each joint
    for b in range(1, model.nbody):
        carriers.append(carriers[model.body_parentid[b]])
        for j in range(model.body_jntadr[b], model.body_jntadr[b] + model.body_jntnum[b]):
            parents.append(carriers[b])
            carriers[b] = j
    gears = np.zeros((model.njnt, model.nu))
    gears[model.actuator_trnid[:, 0], range(model.nu)] = model.actuator_gear[:, 0]
    armature = model.dof_armature + gears**2 @ model.actuator_armature
    damping = (model.dof_damping + gears**2 @ model.actuator_damping) * (not _disabled(model, "DAMPER"))
    frames, links = {WORLD: (np.eye(3), np.zeros(3))}, []
    for j, parent in enumerate(parents):
        above, base = frames[parent]
        frames[j] = axes, origin = _axes(data.xaxis[j], above), data.xanchor[j]
        bodies = [b for b, carrier in enumerate(carriers) if carrier == j]
        masses, centres = model.body_mass[bodies], _tidy((data.xipos[bodies] - origin) @ axes)
        lifted, inertia = masses * model.body_gravcomp[bodies], np.zeros((3, 3))
        for b, mass, c in zip(bodies, masses, centres, strict=True):
            principal = axes.T @ data.ximat[b].reshape(3, 3)
            inertia += principal * model.body_inertia[b] @ principal.T
            inertia += mass * (c @ c * np.eye(3) - np.outer(c, c))
        link = Link(
            parent=parent,
            slides=model.jnt_type[j] == int(mj.mjtJoint.mjJNT_SLIDE),
            zero=float(model.qpos0[j]),
            rotation=_tidy(above.T @ axes),
            offset=_tidy(above.T @ (origin - base)),
            mass=float(masses.sum()),
            moment=_tidy(masses @ centres),
            inertia=_tidy(inertia),
            lifted_mass=float(lifted.sum()),
            lifted_moment=_tidy(lifted @ centres),
            armature=float(armature[j]),
            damping=float(damping[j]),
            stiffness=float(model.jnt_stiffness[j]) * (not _disabled(model, "SPRING")),
            rest=float(model.qpos_spring[j]),
        )
        links.append(link)
    gravity = model.opt.gravity * (not _disabled(model, "GRAVITY"))
    return Tree(tuple(links), gravity, gears * model.actuator_gainprm[:, 0])


def _axes(z: Array, parent: Array) -> Array:
    """A frame with this z, and with x as near to one of the parent's axes as can be."""
    x = parent[:, np.argmin(np.abs(z @ parent).round(9))]
    x = x - (x @ z) * z
    x /= np.linalg.norm(x)
    return np.column_stack([x, np.cross(z, x), z])


def _tidy(values: Array) -> Array:
    """What differs from 0 or ±1 by rounding alone becomes that, and so drops out of the expressions."""
    whole = np.clip(values.round(), -1, 1) + 0.0
    return np.where(np.abs(values - whole) <= _ROUNDING * np.abs(values).max(initial=0), whole, values)


def input_limits(model: Any) -> tuple[Array, Array]:
    """The inputs within which no motor saturates, by its own ranges or by its joint's."""
    limits = np.tile([-np.inf, np.inf], (model.nu, 1))
    joints, gains = model.actuator_trnid[:, 0], model.actuator_gainprm[:, 0]
    for a, (j, gain) in enumerate(zip(joints, gains, strict=True)):
        if model.jnt_actfrclimited[j] and (joints == j).sum() > 1:
            raise ValueError(
                f"several motors share the actuatorfrcrange of the joint {joint_name(model, j)!r}"
            )
        for limited, ends, factor in (
            (model.actuator_ctrllimited[a], model.actuator_ctrlrange[a], 1.0),
            (model.actuator_forcelimited[a], model.actuator_forcerange[a], gain),
            (model.jnt_actfrclimited[j], model.jnt_actfrcrange[j], gain * model.actuator_gear[a, 0]),
        ):
            if limited and factor:
                low, high = sorted(ends / factor)
                limits[a] = max(limits[a, 0], low), min(limits[a, 1], high)
    return limits[:, 0], limits[:, 1]


def contact_at(model: Any, q: Array) -> str | None:
    mj = library()
    data = quiet_data(model)
    data.qpos = q
    mj.mj_fwdPosition(model, data)
    for contact in data.contact:
        if not contact.exclude:
            first, second = (model.body(model.geom_bodyid[geom]) for geom in contact.geom)
            return f"a contact between the bodies {first.name or first.id!r} and {second.name or second.id!r}"
    return None


def agrees(model: Any, tree: Tree, limits: tuple[Array, Array]) -> bool:
    """Whether MuJoCo accelerates as the tree does, so that a force that we do not know cannot pass."""
    mj, free, rng = library(), copy.copy(model), np.random.default_rng(0)
    free.opt.disableflags |= int(mj.mjtDisableBit.mjDSBL_CONSTRAINT)
    free.opt.integrator = mj.mjtIntegrator.mjINT_EULER
    data, x, u = quiet_data(free), ca.SX.sym("x", 2 * model.nv), ca.SX.sym("u", model.nu)
    accelerations = ca.Function("accelerations", [x, u], [tree(x, u)[model.nv :]])
    for _ in range(_TRIALS):
        data.qpos, data.qvel = model.qpos0 + rng.uniform(-1, 1, model.nv), rng.uniform(-1, 1, model.nv)
        data.ctrl = np.clip(rng.uniform(-1, 1, model.nu), *limits)
        mj.mj_forward(free, data)
        ours = accelerations(np.r_[data.qpos, data.qvel], data.ctrl).full().ravel()
        if not np.abs(ours - data.qacc).max() <= _AGREEMENT * (1 + np.abs(data.qacc).max()):
            return False
    return True
