"""A Jacobian as machine code whose length does not grow with the number of columns."""

from __future__ import annotations

from collections.abc import Mapping

import casadi as ca
import numpy as np

from envs.symbolic.llvm import LANES
from envs.symbolic.native import Kernel, Layout
from envs.utils.types import Expression


class CompiledJacobian:
    """Forward differentiation along `LANES` directions at once. Columns that share no row share a direction.

    Write the `inputs` at the start of each of `records`, and run `kernel` on each. The entry
    (`rows[n]`, `columns[n]`) is then at `places[n]` of the flattened records, and each record holds `extras`.
    """

    def __init__(
        self, values: Expression, symbols: Expression, inputs: Expression, extras: Mapping[str, Expression]
    ) -> None:
        pattern, count = ca.jacobian_sparsity(values, symbols), symbols.numel()
        self.rows, self.columns = (np.array(part, dtype=np.int64) for part in pattern.get_triplet())
        directions, (columns, colours) = np.zeros(count, dtype=np.int64), pattern.uni_coloring().get_triplet()
        directions[columns] = colours
        passes, lanes = np.divmod(directions, LANES)

        sizes = {"inputs": inputs.numel()} | {name: value.numel() for name, value in extras.items()}
        self.layout = layout = Layout(**sizes, seeds=(count, LANES), slopes=(values.numel(), LANES))
        self.records = np.zeros((passes.max() + 1, layout.size))
        layout.view(self.records, "seeds")[passes, np.arange(count), lanes] = 1.0
        first = layout.slices["slopes"].start
        self.places = (passes * layout.size + lanes)[self.columns] + first + LANES * self.rows

        seeds = ca.SX.sym("seeds", count)
        function = ca.Function(
            "slopes", [inputs, seeds], [ca.jtimes(values, symbols, seeds), *extras.values()]
        )
        slopes, *others = function.call([layout["inputs"], layout["seeds"][::LANES]])
        updates = dict(zip(extras, others, strict=True))
        updates["slopes"] = ca.horzcat(slopes, ca.SX(values.numel(), LANES - 1))
        wide = range(layout.slices["seeds"].start, layout.size)
        self.kernel = Kernel(layout.size, layout.stage(updates), wide=wide)
