"""MuJoCo as a truth, and the model that is derived from its files."""

import copy
import pickle
import runpy
import shutil

import numpy as np
import pytest

import envs
from envs import physics
from envs.physics import mujoco_tree

mujoco = pytest.importorskip("mujoco")

SLIDER = """<mujoco>{top}<worldbody><body name="cart"><joint name="s" type="slide" axis="1 0 0" {joint}/>
<geom size="0.1" mass="1"/>{inside}</body></worldbody><actuator>{motor}</actuator></mujoco>"""
MOTOR = '<motor joint="s" ctrlrange="-10 10"/>'
CORNER = "v 0 0 0\nv 1 0 0\nv 0 1 0\nv 0 0 {}\nf 1 3 2\nf 1 2 4\nf 1 4 3\nf 2 3 4\n"
URDF = """<?xml version="1.0"?><!-- <mujoco> --><robot name="r"><link name="base"/><link name="rod"><inertial>
<origin xyz="0.5 0 0"/><mass value="2"/><inertia ixx="0.1" iyy="0.1" izz="0.1" ixy="0" ixz="0" iyz="0"/>
</inertial><collision><geometry><mesh filename="part.obj"/></geometry></collision></link>
<joint name="pivot" type="revolute"><parent link="base"/><child link="rod"/><axis xyz="0 1 0"/>
<limit lower="-1" upper="2" effort="17" velocity="3"/><dynamics damping="0.3"/></joint></robot>"""


@pytest.fixture
def slider(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(top="", joint="", inside="", motor=MOTOR):
        (tmp_path / "cart.xml").write_text(SLIDER.format(top=top, joint=joint, inside=inside, motor=motor))
        return tmp_path / "cart.xml"

    return write


def robot(file, **keywords):
    return envs.from_mujoco(
        file, **{"output": lambda x: x[0], "reference": [0.5], "duration": 1.0} | keywords
    )


def random_tree(rng):
    joints = []

    def numbers(count, low=-1.0, high=1.0):
        return " ".join(map(str, rng.uniform(low, high, count)))

    def joint():
        joints.append(f"j{len(joints)}")
        axis = numbers(3) if rng.random() < 0.6 else rng.choice(["1 0 0", "0 -1 0", "0 0 1"])
        return f"""<joint name="{joints[-1]}" type="{rng.choice(["hinge", "hinge", "slide"])}" axis="{axis}"
            pos="{numbers(3)}" ref="{numbers(1)}" springref="{numbers(1)}" stiffness="{numbers(1, 0, 5)}"
            damping="{numbers(1, 0)}" armature="{numbers(1, 0.01)}"/>"""

    def body(depth):
        own = "".join(joint() for _ in range(rng.integers(not joints, 3)))
        children = "".join(body(depth + 1) for _ in range(rng.integers(depth < 1, 3) * (depth < 2)))
        return f"""<body pos="{numbers(3)}" quat="{numbers(4)}" gravcomp="{rng.choice([0, 0, 0.7])}">{own}
            <geom type="box" size="{numbers(3, 0.03, 0.2)}" pos="{numbers(3)}" quat="{numbers(4)}"
            contype="0"/>{children}</body>"""

    bodies = body(0) + body(2)
    motors = "".join(
        f"""<general joint="{name}" gear="{numbers(1, -3, 3)}" gainprm="{numbers(1, 1, 2)}" ctrlrange="-5 5"
            armature="{numbers(1, 0)}" damping="{numbers(1, 0)}"/>"""
        for name in rng.permutation(joints)[: rng.integers(1, len(joints) + 1)]
    )
    return f"""<mujoco><compiler angle="radian"/><option gravity="{numbers(3, -9, 9)}"/>
        <worldbody>{bodies}</worldbody><actuator>{motors}</actuator></mujoco>"""


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_the_model_of_a_random_tree_accelerates_as_mujoco_does(tmp_path, seed):
    rng, file = np.random.default_rng(seed), tmp_path / "tree.xml"
    file.write_text(random_tree(rng))
    scenario, model = robot(file), mujoco.MjModel.from_xml_path(str(file))
    data = mujoco.MjData(model)
    for _ in range(10):
        x, u = rng.uniform(-3, 3, scenario.nx), rng.uniform(-5, 5, scenario.nu)
        data.qpos, data.qvel, data.ctrl = *np.split(x, 2), u
        mujoco.mj_forward(model, data)
        rates = scenario.model.dynamics(x, u, scenario.v0)
        np.testing.assert_allclose(rates, np.r_[data.qvel, data.qacc], rtol=0, atol=1e-8)


def test_names_start_and_limits_come_from_the_file(slider):
    motor = '<motor joint="s" gear="2" ctrlrange="-10 10" forcerange="-3 20"/>'
    top = '<keyframe><key qpos="0.25" qvel="-1"/></keyframe>'
    file = slider(top, 'range="-1 2" margin="0.1" actuatorfrcrange="-50 8"', motor=motor)
    cart = envs.from_mujoco(file, reference=[1.0], duration=1.0)
    labels = (*cart.state_labels, *cart.input_labels, *cart.output_labels)
    assert list(map(str, labels)) == ["s [m]", "s speed [m/s]", "s force", "s [m]"]
    assert (cart.name, *cart.x0, *cart.u_min, *cart.u_max) == ("cart", 0.25, -1, -3, 4)
    assert [*cart.x_min, *cart.x_max] == [-0.9, -np.inf, 1.9, np.inf]
    assert robot(file, u_max=[9]).model.dynamics([0, 0], [9], cart.v0)[1] == pytest.approx(8)


def test_a_urdf_gets_motors_and_its_meshes_count(tmp_path):
    (tmp_path / "rod.urdf").write_text(URDF)
    (tmp_path / "part.obj").write_text(CORNER.format(1))
    rod = robot(tmp_path / "rod.urdf")
    assert (*rod.u_max, rod.x_max[0], str(rod.input_labels[0])) == (17, 2, "pivot torque [N m]")
    assert rod.model.dynamics([0, 1], [2], rod.v0)[1] == pytest.approx((2 - 0.3 + 9.81) / 0.6)
    (tmp_path / "part.obj").write_text(CORNER.format(2))
    assert robot(tmp_path / "rod.urdf").definition != rod.definition


def test_friction_is_left_to_the_truth(slider, hold):
    cart = robot(slider(joint='frictionloss="1"'))
    assert hold(cart, 3.0).state[1] == pytest.approx(2, rel=0.02)
    assert hold(cart.replace(truth=None), 3.0).state[1] == pytest.approx(3)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"inside": '<body><joint name="hip" type="ball"/><geom size="1"/></body>'}, "ball joint 'hip'"),
        ({"motor": '<position name="servo" joint="s"/>'}, "'servo', which is no motor"),
        ({"motor": '<motor site="jet"/>', "inside": '<site name="jet"/>'}, "drives no joint"),
        ({"motor": ""}, "no motor"),
        ({"motor": '<motor joint="s"/>'}, "has no limits"),
        ({"top": '<option viscosity="0.1"/>'}, "fluid"),
        ({"top": '<tendon><fixed><joint joint="s" coef="1"/></fixed></tendon>'}, "tendon"),
        ({"top": '<equality><joint joint1="s"/></equality>'}, "equality"),
        ({"top": '<worldbody><geom type="plane" size="1 1 1"/></worldbody>'}, "contact.*'world' and 'cart'"),
        ({"top": "<oops/>"}, "MuJoCo cannot load"),
    ],
)
def test_what_no_tree_stands_for_is_refused(slider, parts, message):
    with pytest.raises(ValueError, match=message):
        robot(slider(**parts))


def test_a_force_that_is_not_known_by_name_is_refused_too(slider, monkeypatch):
    monkeypatch.setattr(mujoco_tree, "unsupported", lambda model: [])
    with pytest.raises(ValueError, match="accelerations differ"):
        robot(slider('<option viscosity="0.1"/>'))


def test_it_holds_its_files_and_each_of_them_counts(cart, slider, tmp_path, hold):
    (tmp_path / "parts").mkdir()
    mesh, included = tmp_path / "parts/part.obj", tmp_path / "parts/more.xml"
    mesh.write_text(CORNER.format(1))
    included.write_text(
        '<mujoco>\n<compiler meshdir="parts"/><asset><mesh file="part.obj"/></asset></mujoco>'
    )
    file = slider('<include file="parts/more.xml"/>', inside='<geom type="mesh" mesh="part" density="6"/>')
    rig = cart.replace(truth=physics.mujoco(file), duration=0.5)
    assert set(rig.files) == {file, mesh, included}
    moved = shutil.copytree(tmp_path, tmp_path / "moved")
    (moved / "parts/more.xml").write_bytes(included.read_bytes().replace(b"\n", b"\r\n"))
    assert rig.replace(truth=physics.mujoco(moved / "cart.xml")).definition == rig.definition
    mesh.write_text(CORNER.format(3))
    heavier = rig.replace(truth=physics.mujoco(file))
    included.write_text(included.read_text().replace("<asset>", '<option timestep="0.001"/><asset>'))
    assert len({each.definition for each in (rig, heavier, rig.replace(truth=physics.mujoco(file)))}) == 3
    shutil.rmtree(tmp_path / "parts")
    sent = [rig.replace(truth=pickle.loads(pickle.dumps(each.truth))) for each in (rig, heavier)]
    assert [hold(each, 4.0).state[1] for each in sent] == pytest.approx([1, 0.5])


@pytest.mark.parametrize(("timestep", "dead_time"), [(0.003, 0), (0.05, 0), (0.002, 0.0137)])
def test_a_period_need_not_be_whole_timesteps(cart, slider, hold, timestep, dead_time):
    truth = physics.mujoco(slider(f'<option timestep="{timestep}" integrator="RK4"/>'))
    t = 1 - dead_time
    end = hold(cart.replace(truth=truth, duration=1.0, dead_time=dead_time), 2.0).state
    assert end[:2] == pytest.approx([t**2, 2 * t], rel=1e-9)


def test_each_of_mujocos_steps_is_checked(cart, slider, hold):
    # One swing of the spring takes a whole period, so the controller never sees the cart move.
    truth = physics.mujoco(slider('<option timestep="2e-4"/>', f'stiffness="{(200 * np.pi) ** 2}"'))
    env = hold(cart.replace(truth=truth, x0=[0.1, 0], x_min=[-0.09, None], duration=0.01))
    assert env.state[0] > 0.099 and env.metrics().min_margin == pytest.approx(-0.01, abs=1e-3)


def test_reset_forgets_and_a_copy_carries_on(cart, slider):
    lagging = '<general joint="s" dyntype="filter" dynprm="0.1"/>'
    env = envs.make(cart.replace(truth=physics.mujoco(slider(joint='frictionloss="0.1"', motor=lagging))))
    runs = []
    for _ in range(2):
        env.reset(seed=0)
        runs.append([env.step([5.0])[0].tolist() for _ in range(5)])
    assert runs[0] == runs[1]
    twins = [env, copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    assert len({twin.step([2.0])[0].tobytes() for twin in twins}) == 1


@pytest.mark.parametrize("stiffness", [1e7, 1e15])
def test_an_instability_blames_the_plant_and_leaves_no_log(cart, slider, hold, tmp_path, capfd, stiffness):
    rig = cart.replace(truth=physics.mujoco(slider(joint=f'stiffness="{stiffness}"')), x0=[0.1, 0])
    with pytest.raises(physics.PlantError, match=r"cart\.xml.*unstable"):
        hold(rig)
    assert [file.name for file in tmp_path.iterdir()] == ["cart.xml"] and capfd.readouterr() == ("", "")


def test_a_file_of_another_size_is_refused(cart, repo):
    with pytest.raises(ValueError, match=r"arm\.xml has 6 states.*has 2 and 1"):
        cart.replace(truth=physics.mujoco(repo / "examples/robots/arm.xml"))


@pytest.mark.slow
def test_the_example_arms_hand_is_mujocos_and_its_lamp_is_in_the_way(repo):
    example = runpy.run_path(str(repo / "examples/robots/arm.py"))
    arm, q = example["arm"], np.array([0.3, 0.7, -1.1])
    model = arm.truth.model()
    data = mujoco.MjData(model)
    data.qpos = q
    mujoco.mj_kinematics(model, data)
    assert example["hand"](q).full().ravel() == pytest.approx(data.geom_xpos[-1])
    halfway = (arm.x0 + np.r_[arm.keywords["reference"], 0, 0, 0]) / 2
    assert arm.model.margins(halfway, arm.v0)[0] < 0
