"""The global random generators, from which a user's controller may draw."""

from __future__ import annotations

import contextlib
import random
import sys
from collections.abc import Iterator

import numpy as np


def seed_global_generators(seed: int) -> None:
    """A controller that draws from them must not depend on the episodes that ran before it."""
    random.seed(seed)
    np.random.seed(seed)
    if "torch" in sys.modules:
        sys.modules["torch"].manual_seed(seed)


@contextlib.contextmanager
def global_generators_seeded(seed: int) -> Iterator[None]:
    """As they are in a worker. The caller's own random numbers then go on where they were."""
    torch = sys.modules.get("torch")
    python, numpy, tensors = random.getstate(), np.random.get_state(), torch and torch.get_rng_state()
    seed_global_generators(seed)
    try:
        yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
        if torch:
            torch.set_rng_state(tensors)
