"""An actuator that the model does not mention: a first-order lag and then a backlash, on each input.

`_inversion` works out from the motion which input acted, `_bank` fits the two values to that, and
`response` predicts with them.
"""

from controllers.plant.actuator.estimator import ActuatorEstimator
from controllers.plant.actuator.response import through_actuator

__all__ = ["ActuatorEstimator", "through_actuator"]
