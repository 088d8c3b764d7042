"""The slopes of every stage, as sparse matrices whose unit is a block of `LANES` neighbours in a row.

So a small dense matrix costs a vector operation for each row, and a large sparse one costs only its blocks.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from controllers.nmpc._stagewise._lanes import (
    IndexRows,
    Indices,
    Matrices,
    Vector,
    Vectors,
    inlined,
    load,
    padded,
    rows_of,
    store,
    zeros,
)
from envs.symbolic.llvm import LANES

# The slopes in z = [x; u] of a stage's end, its margins and its residuals, and two transposes.
F, G, R, F_T, G_T = range(5)
TILE = 4  # rows that are summed at once, so that no sum waits for the one before


class Blocks(NamedTuple):
    values: Matrices  # by stage and block. Block 0 is empty.
    starts: IndexRows  # by matrix and column of blocks: its first block. The next column's is its end.
    rows: Indices  # of each block
    beside: IndexRows  # by block and column of blocks: the block in the same row
    places: IndexRows  # for each entry, where it goes in a stage's values, and where it comes from


def blocks_for(
    horizon: int,
    heights: tuple[int, int, int],
    nz: int,
    rows: np.ndarray,
    columns: np.ndarray,
    sources: np.ndarray,
) -> Blocks:
    """Room for [F; G; R], whose entries (`rows`, `columns`) `fill` finds at `sources`."""
    edges, entries = np.cumsum([0, *heights]), []
    for matrix in (F, G, R):
        own = (edges[matrix] <= rows) & (rows < edges[matrix + 1])
        entries.append((rows[own] - edges[matrix], columns[own], sources[own]))
    entries += [(j, i, source) for i, j, source in entries[:2]]
    height = max(nz, *heights)
    width, count = padded(height) // LANES, 1
    starts, block_rows, beside, places = [], [np.zeros(1)], [np.zeros((1, width))], []
    for i, j, source in entries:
        keys, numbers = np.unique(j // LANES * height + i, return_inverse=True)
        column, row = np.divmod(keys, height)
        table = np.zeros((height, width))
        table[row, column] = count + np.arange(len(keys))
        starts.append(count + np.searchsorted(column, np.arange(width + 1)))
        places.append(np.column_stack([(count + numbers) * LANES + j % LANES, source]))
        block_rows.append(row)
        beside.append(table[row])
        count += len(keys)
    tables = (starts, np.concatenate(block_rows), np.vstack(beside), np.vstack(places))
    return Blocks(rows_of(horizon, count, LANES), *(np.array(table, dtype=np.uint32) for table in tables))


@inlined
def fill(blocks: Blocks, k: int, source: Vectors) -> None:
    """Stage k's entries, from places that count through all of `source`."""
    target, places = blocks.values[k].flat, blocks.places
    for n in range(len(places)):
        target[places[n, 0]] = source.flat[places[n, 1]]


@inlined
def add_product(base: Vector, weights: Vector, blocks: Blocks, matrix: int, k: int, out: Vector) -> None:
    """out = base + weights·matrix, for as many columns as `base` has."""
    values, starts = blocks.values[k], blocks.starts[matrix]
    for i in range(0, len(base), LANES):
        result = load(base, i)
        for block in range(starts[i // LANES], starts[i // LANES + 1]):
            result = result + weights[blocks.rows[block]] * load(values[block], 0)
        store(out, i, result)


@inlined
def times_dynamics(dense: Vectors, blocks: Blocks, k: int, i: int, j: int, out: Vectors, add: bool) -> None:
    """The tile of denseᵀ·F that begins at row i and column j, written or added to `out`."""
    values, starts = blocks.values[k], blocks.starts[F]
    a = b = c = d = zeros()
    if add:
        a, b, c, d = load(out[i], j), load(out[i + 1], j), load(out[i + 2], j), load(out[i + 3], j)
    for block in range(starts[j // LANES], starts[j // LANES + 1]):
        left, right = dense[blocks.rows[block]], load(values[block], 0)
        a, b = a + left[i] * right, b + left[i + 1] * right
        c, d = c + left[i + 2] * right, d + left[i + 3] * right
    store(out[i], j, a)
    store(out[i + 1], j, b)
    store(out[i + 2], j, c)
    store(out[i + 3], j, d)


@inlined
def add_square(
    base: Vectors, weights: Vector, blocks: Blocks, matrix: int, k: int, i: int, j: int, out: Vectors
) -> None:
    """The tile of base + matrixᵀ·diag(weights)·matrix that begins at row i and column j."""
    values, starts, lane = blocks.values[k], blocks.starts[matrix], i % LANES
    a, b, c, d = load(base[i], j), load(base[i + 1], j), load(base[i + 2], j), load(base[i + 3], j)
    for block in range(starts[j // LANES], starts[j // LANES + 1]):
        other, weight = blocks.beside[block, i // LANES], weights[blocks.rows[block]]
        if other and weight != 0.0:
            left, right = values[other], weight * load(values[block], 0)
            a, b = a + left[lane] * right, b + left[lane + 1] * right
            c, d = c + left[lane + 2] * right, d + left[lane + 3] * right
    store(out[i], j, a)
    store(out[i + 1], j, b)
    store(out[i + 2], j, c)
    store(out[i + 3], j, d)
