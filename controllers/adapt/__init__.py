"""`+adapt`: an estimate of what the model misses, and a correction of any controller for it.

`_unknowns` adds to the model what may be wrong with it, `_estimator` learns those values, `_lateness` keeps
the inputs that are on their way, `_lead` makes up for an actuator's lag, and `_correction` makes the plant
look like its model.
"""

from controllers.adapt.controller import Adapted

__all__ = ["Adapted"]
