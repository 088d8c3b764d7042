<!-- A desk arm: a turret, an upper arm of 0.35 m and a forearm of 0.3 m with a load in its hand. -->
<mujoco model="arm">
  <compiler angle="radian"/>
  <option timestep="0.002" integrator="implicitfast"/>
  <default>
    <!-- frictionloss is dry friction, which the derived model lacks. -->
    <joint armature="0.05" damping="0.2" frictionloss="0.15"/>
    <geom type="capsule" size="0.025" contype="0" conaffinity="0"/>
  </default>
  <worldbody>
    <body name="turret">
      <joint name="base" axis="0 0 1" range="-2.6 2.6"/>
      <geom fromto="0 0 0 0 0 0.2" size="0.04" mass="1.5"/>
      <body name="upper arm" pos="0 0 0.2">
        <joint name="shoulder" axis="0 -1 0" range="-0.5 2"/>
        <geom fromto="0 0 0 0.35 0 0" mass="0.8"/>
        <body name="forearm" pos="0.35 0 0">
          <joint name="elbow" axis="0 -1 0" range="-2.4 2.4"/>
          <geom fromto="0 0 0 0.3 0 0" mass="0.4"/>
          <geom type="sphere" pos="0.3 0 0" size="0.035" mass="0.2"/>
        </body>
      </body>
    </body>
  </worldbody>
  <actuator>
    <motor joint="base" ctrlrange="-5 5"/>
    <motor joint="shoulder" ctrlrange="-12 12"/>
    <motor joint="elbow" ctrlrange="-5 5"/>
  </actuator>
  <keyframe>
    <key name="home" qpos="-0.9 0.6 -0.9"/>
  </keyframe>
</mujoco>
