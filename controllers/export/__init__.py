"""A controller as C99, for a microcontroller.

`files` puts the two files together, and `_writing` on the disk. `_riccati` and `_policy` supply one kind of
controller each, `_shield` the shield and `_reference` the reference. `_equations` prints CasADi expressions
as C, and `_syntax` numbers and names. What is the same for every plant is in `templates/`.
"""

from controllers.export._shield import left_out
from controllers.export.files import check_exportable, export

__all__ = ["check_exportable", "export", "left_out"]
