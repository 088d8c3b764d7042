"""Model-predictive path integral control: a plan is improved by a weighted mean of random changes to it.

`settings` derives the parameters. `rollouts` compiles what happens to each sample, and `plan` draws and
weighs them, with `_noise` and `_tracker`. `_planner` is the loop, and `controller` the public class.
"""

from controllers.mppi.controller import MPPI

__all__ = ["MPPI"]
