"""The short names of controllers and wrappers: ours, and those that other packages register."""

from __future__ import annotations

import functools
import sys
from importlib import metadata
from typing import NamedTuple

POLICY_SUFFIXES = (".zip", ".npz")
C_SUFFIX = ".c"
#: A name that ends in one of these is a controller's file, with no object after it.
FILE_SUFFIXES = (*POLICY_SUFFIXES, C_SUFFIX)


class Entry(NamedTuple):
    place: str
    summary: str


BUILT_IN = {
    "ssdre": Entry("controllers.ssdre:SSDRE", "safe state-dependent Riccati tracking, with barrier states"),
    "sdre": Entry("controllers.ssdre:SDRE", "the same without barrier states; it ignores the constraints"),
    "nmpc": Entry("controllers.nmpc:NMPC", "nonlinear model predictive control"),
    "cbf-qp": Entry("controllers.cbf_qp:CBFQP", "a nominal tracker behind a control barrier function QP"),
    "ssdre-tuned": Entry("controllers._tuned:ssdre", "ssdre with tuned parameters"),
    "sdre-tuned": Entry("controllers._tuned:sdre", "sdre with tuned parameters"),
    "nmpc-tuned": Entry("controllers._tuned:nmpc", "nmpc with tuned parameters"),
    "cbf-qp-tuned": Entry("controllers._tuned:cbf_qp", "cbf-qp with tuned parameters"),
    "ppo": Entry("controllers.learned:ppo", "a policy trained with PPO"),
    "ppo-lag": Entry(
        "controllers.learned:ppo_lag",
        "a policy trained with PPO and a Lagrange multiplier on violations",
    ),
    "idle": Entry("controllers.idle:Idle", "the idle input throughout: what doing nothing scores"),
    "lqr": Entry("controllers.lqr:LQR", "one Riccati gain, with feed-forward; it ignores the constraints"),
    "mppi": Entry("controllers.mppi:MPPI", "model-predictive path integral control, which samples plans"),
}
WRAPPERS = {
    "adapt": Entry("controllers.adapt:Adapted", "any of these, corrected for what the model misses"),
    "cbf": Entry("controllers.cbf_qp:Filtered", "any of these behind cbf-qp's filter"),
    "residual": Entry("controllers.learned:Residual", "any of these, plus a learned correction"),
    "shield": Entry("controllers.shield:Shielded", "any of these behind the safety filter"),
}
#: Names that were free in an earlier release, so a plug-in that has one keeps it.
_ONCE_FREE = {"controller": ("idle", "lqr", "mppi"), "wrapper": ("cbf", "residual")}


@functools.lru_cache(maxsize=2)
def _entry_points(group: str, path: tuple[str, ...]) -> metadata.EntryPoints:
    """`path` is there for the cache."""
    return metadata.entry_points(group=group)


class Role(NamedTuple):
    """What a part of a text is: the first is the controller, and each of the others a wrapper."""

    noun: str
    arguments: tuple[str, ...]  # what it is built from, before its parameters
    shipped: dict[str, Entry]

    def plug_ins(self) -> dict[str, metadata.EntryPoint]:
        """One of our names cannot be taken over, unless a plug-in could have had it first."""
        points = _entry_points(f"safetrack.{self.noun}s", tuple(sys.path))
        reserved = self.shipped.keys() - _ONCE_FREE[self.noun]
        return {point.name: point for point in points if point.name not in reserved}

    @property
    def built_in(self) -> dict[str, Entry]:
        """The names that mean our own code here."""
        taken = self.plug_ins()
        return {name: entry for name, entry in self.shipped.items() if name not in taken}

    def summaries(self) -> dict[str, str]:
        """Every short name, with what it is."""
        ours = {name: entry.summary for name, entry in self.built_in.items()}
        return ours | {name: f"a plug-in, {point.value}" for name, point in self.plug_ins().items()}


CONTROLLER = Role("controller", ("scenario",), BUILT_IN)
WRAPPER = Role("wrapper", ("controller", "scenario"), WRAPPERS)
