"""A shield's certifier as plain data, from which `controllers.export` writes it in C."""

from __future__ import annotations

from typing import NamedTuple

from controllers.shield._certifier import _ENOUGH, _FIRST_SHARE
from controllers.shield._design import Design
from controllers.shield._model import LOST
from controllers.shield.controller import Shielded


class Blueprint(NamedTuple):
    design: Design
    step: tuple[str, ...]  # the stages of a period, serialised
    policies: list[tuple[str, ...]]  # those of each backup
    lost: float = LOST
    enough: float = _ENOUGH
    first_share: float = _FIRST_SHARE


def blueprint(shielded: Shielded) -> Blueprint | None:
    """None if there is no constraint to keep."""
    if not (design := shielded._filter.design):  # noqa: SLF001
        return None
    kernels = [design.ahead.step, *(backup.policy for backup in design.backups)]
    step, *policies = (kernel._stages for kernel in kernels)  # noqa: SLF001
    return Blueprint(design, step, policies)
