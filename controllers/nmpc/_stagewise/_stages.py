"""A plan's cost, gaps and margins, and its quadratic program, from kernels that run on each stage.

A plan holds each stage's start as well as its input. A stage's row of `records` is laid out as
[start, u, schedule | end, cost, clearance, margins, next_start], where `start` and `end` are [x; v].
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from controllers._jit import run_kernel
from controllers.nmpc._stagewise._blocks import TILE, R, add_product, add_square, fill
from controllers.nmpc._stagewise._lanes import Vector, Vectors, compiled, entry, store, zeros
from controllers.nmpc._stagewise._qp import Program
from envs.symbolic.llvm import LANES

_NEARLY_ALL = 0.9  # of a stage: a point any nearer to its end says little of a bend


class Stages(NamedTuple):
    records: Vectors
    passes: Vectors  # the records of the slopes' kernel: [start, u, schedule | pulls, curvatures, …]
    end: int  # where that field begins
    residuals: int
    shares: Vector  # of the plan's time


@compiled
def evaluate(
    kernel: int, stages: Stages, program: Program, obs: Vector, plan: Vectors
) -> tuple[float, float]:
    """Fill in the gaps between stages, and the margins. Returns the cost and the clearance."""
    records, end, nx, size = stages.records, stages.end, program.system.nx, len(obs)
    cost, clearance = 0.0, np.inf
    for k in range(len(plan)):
        record = records[k]
        for i in range(nx):
            record[i] = plan[k, i]
        for i in range(nx, size):
            record[i] = records[k - 1, end + i] if k else obs[i]
        for i in range(program.system.nz - nx):
            record[size + i] = plan[k, nx + i]
        run_kernel(kernel, record)
        for i in range(nx):
            program.system.gaps[k, i] = record[end + i] - plan[k + 1, i] if k < len(plan) - 1 else 0.0
        cost += record[end + size]
        clearance = min(clearance, record[end + size + 1])
        for i in range(program.used[k]):
            program.g[k, i] = record[end + size + 2 + i]
    return cost, clearance


@compiled
def linearise(kernel: int, stages: Stages, program: Program, damping: float) -> None:
    """The quadratic program at the plan that was last evaluated, with `damping` on the inputs."""
    system, passes, end = program.system, stages.passes, stages.end
    pulls, curvatures = passes[0, end:], passes[0, end + stages.residuals :]
    for k in range(len(stages.records)):
        for record in passes:
            for i in range(end):
                record[i] = stages.records[k, i]
            run_kernel(kernel, record)
        fill(system.blocks, k, passes)
        H, q = system.H[k], program.q[k]
        for j in range(0, system.nz, LANES):
            store(q, j, zeros())
            for i in range(len(H)):
                store(H[i], j, zeros())
        add_product(q, pulls, system.blocks, R, k, q)
        for i in range(0, system.nz, TILE):
            for j in range(0, system.nz, LANES):
                add_square(H, curvatures, system.blocks, R, k, i, j, H)
        for j in range(system.nx, system.nz):
            H[j, j] += damping * stages.shares[k]


@entry
def move_on(
    stages: Stages, program: Program, new: Vectors, elapsed: float, dt: float, plan: Vectors, before: Vectors
) -> None:
    """Carry the states and multipliers over to the schedule `new`, which begins `elapsed` later.

    Within a stage, a state follows the parabola through its start, its value a period on, and its end.
    """
    records, nx, horizon = stages.records, program.system.nx, len(plan)
    length, next_start = stages.end - new.shape[1], records.shape[1] - nx
    time, j, begins = elapsed, 0, 0.0
    for k in range(horizon):
        while j < horizon - 1 and time >= begins + records[j, length]:
            begins, j = begins + records[j, length], j + 1
        old = records[j]
        share, known = min(max((time - begins) / old[length], 0.0), 1.0), dt / old[length]
        bend = share * (1 - share) / (known * (1 - known)) if known < _NEARLY_ALL else 0.0
        for i in range(nx):
            chord = old[stages.end + i] - old[i]
            plan[k, i] = old[i] + share * chord + bend * (old[next_start + i] - old[i] - known * chord)
        while j < horizon - 1 and time + new[k, 0] / 2 > begins + records[j, length]:
            begins, j = begins + records[j, length], j + 1
        for i in range(program.used[0]):
            program.multipliers[k, i] = before[j, i]
        time += new[k, 0]
