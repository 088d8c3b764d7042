"""A minimal-change safety filter, around a controller or around an environment. See docs/shield.md.

`_filter` joins three parts: `_certifier` (is this input safe?), `_search` (which is the nearest that is?) and
`_fallback` (what if none is?). The certifier runs the functions of `_model` in the loops of `_rollout`, on
what `_monitor` believes and `_timeline` remembers. The search solves `_program`, and has a `_planner`.
`_design` derives the rest from the scenario, with the candidates of `_backups`. `environment` and `vector`
put the filter around one environment and around many.
"""

from controllers.shield.controller import Shielded
from controllers.shield.environment import ShieldWrapper

__all__ = ["ShieldWrapper", "Shielded"]
