"""The equations of a tree of hinge and slide joints: M(q)·q̈ + c(q, q̇) = τ.

c comes from the recursive Newton–Euler algorithm, and M from composite rigid bodies. Each link's frame has
its origin on the joint and z along it, so that most terms are zero and never enter the expressions.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from envs.utils.types import Array, Expression

WORLD = -1
_Z = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True)
class Link:
    """A joint, and all that it carries rigidly. Moments are about the link's origin, in its frame."""

    parent: int
    slides: bool
    zero: float  # the joint's position at which `rotation` and `offset` place it in its parent's frame
    rotation: Array
    offset: Array
    mass: float
    moment: Array  # mass times the centre of mass
    inertia: Array
    lifted_mass: float  # the part whose weight is compensated
    lifted_moment: Array
    armature: float
    damping: float
    stiffness: float
    rest: float


@dataclass(frozen=True)
class Tree:
    """Its call is a scenario's `dynamics`, of `x = [q, q̇]`. Parents come before their children."""

    links: tuple[Link, ...]
    gravity: Array
    drive: Array  # from the inputs to the joints' forces
    saturation: tuple[Array, Array] | None = None

    def __call__(self, x: Expression, u: Expression) -> Expression:
        q, speed = x[: len(self.links)], x[len(self.links) :]
        if self.saturation is not None:
            u = ca.fmin(ca.fmax(u, self.saturation[0]), self.saturation[1])
        poses = [_Pose(link, q[i]) for i, link in enumerate(self.links)]
        force = ca.SX(self.drive) @ u - self._bias(poses, speed)
        for i, link in enumerate(self.links):
            force[i] -= link.damping * speed[i] + link.stiffness * (q[i] - link.rest)
        # Leaves are eliminated first, which fills in nothing between branches.
        return ca.cse(
            ca.vertcat(speed, ca.ldl_solve(force[::-1], *ca.ldl(self._mass(poses)[::-1, ::-1], False))[::-1])
        )

    def _bias(self, poses: list[_Pose], speed: Expression) -> Expression:
        gravity, still = ca.SX(self.gravity), ca.SX.zeros(3)
        motions, wrenches = {WORLD: (still, still, -gravity, gravity)}, []
        for i, (link, pose) in enumerate(zip(self.links, poses, strict=True)):
            w, alpha, a, g = motions[link.parent]
            a = a + _swept(w, alpha, pose.offset)
            w, alpha, a, g = (pose.down(vector) for vector in (w, alpha, a, g))
            along = ca.SX(_Z) * speed[i]
            if link.slides:
                a = a + 2 * ca.cross(w, along)
            else:
                w, alpha = w + along, alpha + ca.cross(w, along)
            motions[i] = (w, alpha, a, g)
            h, inertia = ca.SX(link.moment), ca.SX(link.inertia)
            force = link.mass * a + _swept(w, alpha, h) + link.lifted_mass * g
            torque = inertia @ alpha + ca.cross(w, inertia @ w) + ca.cross(h, a)
            wrenches.append(ca.vertcat(force, torque + ca.cross(ca.SX(link.lifted_moment), g)))
        for i, link in reversed(list(enumerate(self.links))):
            if link.parent != WORLD:
                wrenches[link.parent] += poses[i].wrench_up(wrenches[i])
        return ca.vertcat(*map(_on_joint, self.links, wrenches))

    def _mass(self, poses: list[_Pose]) -> Expression:
        links, z = self.links, ca.SX(_Z)
        bodies: list[tuple[Any, ...]] = [
            (link.mass, ca.SX(link.moment), ca.SX(link.inertia)) for link in links
        ]
        M = ca.SX(len(links), len(links))
        for i, link in reversed(list(enumerate(links))):
            mass, h, inertia = bodies[i]
            wrench = ca.vertcat(
                *((mass * z, ca.cross(h, z)) if link.slides else (ca.cross(z, h), inertia @ z))
            )
            M[i, i], j = _on_joint(link, wrench) + link.armature, i
            while links[j].parent != WORLD:
                wrench, j = poses[j].wrench_up(wrench), links[j].parent
                M[i, j] = M[j, i] = _on_joint(links[j], wrench)
            if link.parent != WORLD:
                carried = poses[i].body_up(mass, h, inertia)
                bodies[link.parent] = tuple(a + b for a, b in zip(bodies[link.parent], carried, strict=True))
        return M


class _Pose:
    """A link's frame in its parent's. The two rotations are kept apart, since each is sparse."""

    def __init__(self, link: Link, q: Expression) -> None:
        self._fixed, self._turn, self.offset = ca.SX(link.rotation), ca.SX.eye(3), ca.SX(link.offset)
        if link.slides:
            self.offset += self._fixed[:, 2] * (q - link.zero)
        else:
            cos, sin = ca.cos(q - link.zero), ca.sin(q - link.zero)
            self._turn[:2, :2] = ca.blockcat(cos, -sin, sin, cos)

    def down(self, vector: Expression) -> Expression:
        return self._turn.T @ (self._fixed.T @ vector)

    def up(self, vectors: Expression) -> Expression:
        return self._fixed @ (self._turn @ vectors)

    def wrench_up(self, wrench: Expression) -> Expression:
        force = self.up(wrench[:3])
        return ca.vertcat(force, self.up(wrench[3:]) + ca.cross(self.offset, force))

    def body_up(
        self, mass: float, h: Expression, inertia: Expression
    ) -> tuple[float, Expression, Expression]:
        for rotation in (self._turn, self._fixed):
            inertia = _symmetric(rotation @ inertia @ rotation.T)
        h, r = self.up(h), ca.skew(self.offset)
        moved = h + mass * self.offset
        return mass, moved, _symmetric(inertia - r @ ca.skew(h) - ca.skew(moved) @ r)


def _symmetric(matrix: Expression) -> Expression:
    """The lower half is never computed."""
    return ca.triu2symm(ca.triu(matrix))


def _swept(w: Expression, alpha: Expression, r: Expression) -> Expression:
    """The acceleration of the point `r` of a turning frame."""
    return ca.cross(alpha, r) + ca.cross(w, ca.cross(w, r))


def _on_joint(link: Link, wrench: Expression) -> Expression:
    return wrench[2 if link.slides else 5]
