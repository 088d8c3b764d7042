"""What may be simulated in place of a scenario's own equations: the values of its keyword `truth`.

truths        equations, a black box, and a Python class as one
sources       the digest of a Python class
mujoco_plant  a MuJoCo file as a black box
fmu_plant     an FMU as a black box
mujoco_tree   the tree of joints in a MuJoCo file, and what such a tree cannot stand for
tree          the equations of a tree of joints
"""

from envs.physics.fmu_plant import fmu
from envs.physics.mujoco_plant import mujoco
from envs.physics.truths import PlantError, equations

__all__ = ["PlantError", "equations", "fmu", "mujoco"]
