"""A robot whose equations are long: thousands of operations, where most plants have dozens."""

from __future__ import annotations

from pathlib import Path

import casadi as ca

import envs

# An industrial arm of about 20 kg and 0.9 m of reach, with offset joints as most collaborative robots have.
_MODEL = """<mujoco><compiler angle="radian"/><option timestep="0.002" integrator="implicitfast"/>
<default><joint armature="0.1" damping="0.5" range="-3 3"/><geom type="capsule" contype="0" conaffinity="0"/>
</default><worldbody>
<body pos="0 0 0.16"><joint name="pan" axis="0 0 1"/><geom fromto="0 0 -0.05 0 0.1 0" size="0.06" mass="3.7"/>
<body pos="0 0.14 0"><joint name="lift" axis="0 1 0"/><geom fromto="0 0 0 0.42 0.01 0" size="0.05" mass="8"/>
<body pos="0.42 -0.13 0"><joint name="elbow" axis="0 1 0"/>
<geom fromto="0 0 0 0.39 0 0.01" size="0.04" mass="2.3"/>
<body pos="0.39 0 0"><joint name="pitch" axis="0 1 0"/><geom fromto="0 0 0 0 0.12 0" size="0.04" mass="1.2"/>
<body pos="0 0.13 0"><joint name="yaw" axis="0 0 1"/><geom fromto="0 0 0 0 0.02 -0.1" size="0.04" mass="1.2"/>
<body pos="0 0 -0.1"><joint name="roll" axis="0 1 0"/>
<geom fromto="0 0.05 0 0.03 0.15 0.02" size="0.03" mass="0.8"/>
</body></body></body></body></body></body></worldbody><actuator>
<motor joint="pan" ctrlrange="-150 150"/><motor joint="lift" ctrlrange="-150 150"/>
<motor joint="elbow" ctrlrange="-150 150"/><motor joint="pitch" ctrlrange="-28 28"/>
<motor joint="yaw" ctrlrange="-28 28"/><motor joint="roll" ctrlrange="-28 28"/></actuator></mujoco>"""
_TOP_SPEED = 3.0  # rad/s


def arm(folder: Path) -> envs.Scenario:
    """Six joints follow sine waves, within their ranges and a top speed. Its file is written to `folder`."""
    file = folder / "arm.xml"
    file.write_text(_MODEL)
    return envs.from_mujoco(
        file,
        x0=[0, -1, 1, 0, 0, 0] + [0] * 6,
        reference=lambda t: ca.DM([1, -0.5, 0.5, 1, -1, 1]) + 0.5 * ca.sin(t + ca.DM(range(6))),
        constraints={"speed": lambda x: ca.vertcat(_TOP_SPEED - x[6:], _TOP_SPEED + x[6:])},
        duration=4.0,
    )
