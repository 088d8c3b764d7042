"""Users' models and policies, loaded through the text that `-c` takes."""

import copy
import json
import pickle
import sys
import zipfile
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import benchmark
import controllers
import envs
from controllers import Unsupported
from controllers.learned import from_file
from controllers.shield import ShieldWrapper
from envs.scenarios import in_force
from envs.utils.extras import MissingExtra
from envs.wrappers import for_rl

SAMPLE = Path(__file__).with_name("policy_format_1.npz")


@pytest.fixture(scope="module")
def sb3():
    return pytest.importorskip("stable_baselines3")


def save(model, path):
    """An untrained policy acts near zero whatever it sees, so shake its weights first."""
    for values in model.policy.parameters():
        values.data += 0.05 * values.data.clone().normal_()
    model.save(path)
    return str(path)


@pytest.fixture(scope="module")
def model_zip(sb3, tmp_path_factory):
    model = sb3.PPO("MlpPolicy", for_rl(envs.make("mechanical")), seed=0)
    return Path(save(model, tmp_path_factory.mktemp("model") / "model.zip"))


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [for_rl, lambda env: env], ids=["for_rl", "raw"])
@pytest.mark.parametrize(
    ("algorithm", "keywords"),
    [
        ("PPO", {}),
        ("PPO", {"use_sde": True, "policy_kwargs": {"squash_output": True, "net_arch": [8]}}),
        ("A2C", {}),
        ("SAC", {"buffer_size": 10}),
        ("TD3", {"buffer_size": 10}),
    ],
)
def test_a_model_drives_the_plant_as_it_did_in_its_own_environment(sb3, tmp_path, wrap, algorithm, keywords):
    own, raw = wrap(envs.make("cable-robot")), envs.make("cable-robot")
    model = getattr(sb3, algorithm)("MlpPolicy", own, seed=0, **keywords)
    controller = controllers.make(save(model, tmp_path / "model.zip"), "cable-robot")
    features, obs = (env.reset(seed=0, options={"episode": 0})[0] for env in (own, raw))
    for _ in range(10):
        features = own.step(model.predict(features, deterministic=True)[0])[0]
        obs = raw.step(controller.act(obs))[0]
    assert raw.unwrapped.metrics().effort > 0
    np.testing.assert_allclose(obs, own.unwrapped.state, atol=1e-6)


@pytest.mark.slow
def test_a_model_keeps_its_scaling_when_the_scenarios_starts_and_limits_change(model_zip):
    variant = in_force("mechanical").replace(duration=1.0, random_start=None, u_min=[-9, -9], u_max=[9, 9])
    obs = np.array([1, 2, -1, 0.5, 2, 2])
    original, changed = (from_file(model_zip)(s).act(obs) for s in (in_force("mechanical"), variant))
    np.testing.assert_array_equal(changed, original)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mechanical-ring", "mechanical-conflict", "cable-robot"])
def test_a_model_declines_another_scenario_by_name(model_zip, name):
    with pytest.raises(Unsupported, match=f"model.zip was trained on mechanical, not on {name}"):
        controllers.make(str(model_zip), name)


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        {"dynamics": lambda x, u: [x[2], x[3], u[0], u[1]]},
        {"reference_dynamics": lambda v: [v[1], -v[0]]},
        {"constraints": {"x1": lambda x: 9 - x[0] ** 2, "x2": lambda x: 8 - x[1] ** 2}},
    ],
)
def test_a_model_declines_other_equations_under_its_scenarios_name(model_zip, change):
    with pytest.raises(Unsupported, match="other equations"):
        from_file(model_zip)(in_force("mechanical").replace(**change))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "cause"), [("two-robots", "gives 8 numbers"), ("mechanical-ring", "200")])
def test_a_raw_model_declines_other_sizes_or_limits(sb3, tmp_path, name, cause):
    path = save(sb3.PPO("MlpPolicy", envs.make("mechanical")), tmp_path / "raw.zip")
    with pytest.raises(Unsupported, match=cause):
        controllers.make(path, name)


@pytest.mark.slow
def test_a_model_whose_actions_were_rescaled_again_is_declined(sb3, tmp_path):
    env = gymnasium.wrappers.RescaleAction(for_rl(envs.make("mechanical")), np.float32(0), np.float32(1))
    with pytest.raises(Unsupported, match="changed the actions"):
        controllers.make(save(sb3.PPO("MlpPolicy", env), tmp_path / "model.zip"), "mechanical")


class Pushed(gymnasium.ActionWrapper):
    def action(self, action):
        return action + 1


class Twice(gymnasium.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


class Halved(gymnasium.Wrapper):
    def step(self, action):
        return self.env.step(action / 2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*changes the actions inside for_rl")
@pytest.mark.parametrize("wrapper", [Pushed, Twice, Halved, gymnasium.wrappers.RecordEpisodeStatistics])
def test_a_model_is_declined_if_a_wrapper_inside_changed_its_actions(sb3, tmp_path, wrapper):
    model = sb3.A2C("MlpPolicy", for_rl(wrapper(envs.make("mechanical")), history=2), seed=0).learn(5)
    path = save(model, tmp_path / "model.zip")
    if wrapper in (Pushed, Twice, Halved):
        with pytest.raises(Unsupported, match=f"trained behind {wrapper.__name__}"):
            controllers.make(path, "mechanical")
    else:
        assert controllers.make(path, "mechanical").act(np.ones(6)).shape == (2,)


@pytest.mark.slow
def test_a_correction_is_scored_on_its_own_base_and_on_no_other(sb3, tmp_path, model_zip):
    path = save(sb3.PPO("MlpPolicy", for_rl(envs.make("mechanical"), base="idle")), tmp_path / "model.zip")
    scenario = in_force("mechanical").replace(duration=0.1)
    assert benchmark.play(scenario, f"idle+residual[policy={path}]").metrics.effort > 0
    for text, cause in {
        path: r"score it as idle\+residual\[policy=",
        f"ppo+residual[policy={path}]": "trained to correct idle",
        f"idle+residual[policy={model_zip}]": "no base",
    }.items():
        with pytest.raises(Unsupported, match=cause):
            benchmark.play("mechanical", text)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [for_rl, lambda env: env], ids=["for_rl", "raw"])
def test_a_model_from_behind_the_shield_is_not_scored_without_it(sb3, tmp_path, wrap):
    path = save(sb3.PPO("MlpPolicy", wrap(ShieldWrapper(envs.make("mechanical")))), tmp_path / "model.zip")
    with pytest.raises(Unsupported, match="behind the shield"):
        benchmark.play("mechanical", path)
    with pytest.warns(UserWarning, match="behind the shield"):  # the caller may be about to add it
        controllers.make(path, "mechanical")
    assert controllers.make(f"{path}+shield", "mechanical").act(np.ones(6)).shape == (2,)


@pytest.mark.slow
@pytest.mark.parametrize("norm_obs", [True, False])
@pytest.mark.parametrize("wrap", [for_rl, lambda env: env], ids=["for_rl", "raw"])
@pytest.mark.parametrize(("algorithm", "name"), [("A2C", "mechanical"), ("SAC", "cable-robot")])
def test_statistics_kept_outside_the_file_are_refused(sb3, tmp_path, norm_obs, wrap, algorithm, name):
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    env = VecNormalize(DummyVecEnv([lambda: wrap(envs.make(name))]), norm_obs=norm_obs)
    model = getattr(sb3, algorithm)("MlpPolicy", env, policy_kwargs={"net_arch": [4]}, seed=0).learn(8)
    path = save(model, tmp_path / "model.zip")
    if norm_obs:
        with pytest.raises(ValueError, match="VecNormalize"):
            controllers.make(path, name)
    else:
        assert controllers.make(path, name).act(np.ones(6)).shape == (2,)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*precision lowered")
@pytest.mark.parametrize(
    ("algorithm", "set_point", "dtype", "norm_obs"),
    [
        ("A2C", 0.0, np.float64, True),
        ("A2C", 0.0, np.float64, False),
        ("A2C", 0.0, np.float32, True),
        ("A2C", 0.5, np.float32, False),
        ("A2C", 300.0, np.float64, True),
        ("SAC", 0.0, np.float64, True),
        ("SAC", 300.0, np.float64, True),
    ],
)
def test_vecnormalize_is_found_whatever_the_set_point(sb3, tmp_path, algorithm, set_point, dtype, norm_obs):
    """A normalised set point is zero. The scenario that is scored need not have the one that was trained."""
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    trained = in_force("mechanical").replace(reference_dynamics=lambda v: [0, 0], v0=[set_point] * 2)
    copies = DummyVecEnv([lambda: gymnasium.wrappers.DtypeObservation(envs.make(trained), dtype)])
    env = VecNormalize(copies, norm_obs=norm_obs)
    model = getattr(sb3, algorithm)("MlpPolicy", env, policy_kwargs={"net_arch": [4]}, seed=0).learn(8)
    path = save(model, tmp_path / "model.zip")
    if not norm_obs:
        assert controllers.make(path, trained).act(np.ones(6)).shape == (2,)
        return
    for scored in (trained, trained.replace(v0=[1.0, 1.0])):
        with pytest.raises(ValueError, match="VecNormalize"):
            controllers.make(path, scored)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [for_rl, lambda env: env], ids=["for_rl", "raw"])
def test_a_model_can_be_copied_and_refuses_a_bad_observation(sb3, tmp_path, wrap):
    model = sb3.PPO("MlpPolicy", wrap(envs.make("mechanical")), use_sde=True, seed=0)
    controller = controllers.make(save(model, tmp_path / "model.zip"), "mechanical")
    for twin in (copy.deepcopy(controller), pickle.loads(pickle.dumps(controller))):
        np.testing.assert_array_equal(twin.act(np.arange(6.0)), controller.act(np.arange(6.0)))
    for obs, cause in ((np.ones(1), "numbers"), (np.array([0, 0, np.nan, 0, 0, 0]), "finite")):
        with pytest.raises(ValueError, match=cause):
            controller.act(obs)


@pytest.mark.slow
def test_a_model_whose_training_diverged_is_refused(sb3, tmp_path):
    model = sb3.PPO("MlpPolicy", for_rl(envs.make("mechanical")))
    model.policy.action_net.bias.data[0] = np.nan
    with pytest.raises(ValueError, match="not finite"):
        controllers.make(save(model, tmp_path / "model.zip"), "mechanical")


@pytest.mark.slow
def test_a_model_without_the_extra_gives_the_install_command(model_zip, monkeypatch):
    monkeypatch.setitem(sys.modules, "stable_baselines3", None)
    with pytest.raises(MissingExtra, match=r"\[rl\]"):
        from_file(model_zip)


@pytest.mark.parametrize("suffix", [".zip", ".npz"])
def test_a_missing_empty_or_foreign_file_is_refused_at_once(tmp_path, suffix):
    path = tmp_path / f"policy{suffix}"
    with pytest.raises(ValueError, match="there is no file"):
        from_file(path)
    path.touch()
    with pytest.raises(ValueError, match="damaged"):
        from_file(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("notes.txt", "not a model")
    with pytest.raises(ValueError, match="damaged or not a"):
        from_file(path)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".zip", ".npz"])
@settings(max_examples=150, derandomize=True, deadline=None)
@given(place=st.floats(0, 1, exclude_max=True), from_end=st.integers(0, 400), bits=st.integers(0, 255))
def test_damage_anywhere_is_refused_or_harmless(model_zip, suffix, place, from_end, bits):
    original = model_zip if suffix == ".zip" else SAMPLE
    content = bytearray(original.read_bytes())
    at = -from_end if from_end % 2 else int(place * len(content))  # the archive's directory is at its end
    content[at] ^= bits
    damaged = model_zip.with_name(f"copy{suffix}")
    damaged.write_bytes(content if bits else content[:at])
    scenario = in_force("mechanical" if suffix == ".zip" else "mechanical-ring")
    try:
        factory = from_file(damaged)
    except ValueError as error:
        assert "damaged" in str(error)
    else:
        np.testing.assert_array_equal(
            factory(scenario).act(np.ones(6)), from_file(original)(scenario).act(np.ones(6))
        )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"header": np.frombuffer(b'{"format": 2}', np.uint8)}, "newer SafeTrack"),
        ({"bias_0": np.array([{}], dtype=object)}, "pickle"),
        ({"bias_1": np.array([np.inf, 0])}, "not finite"),
        ({"weights_1": np.zeros((4, 3)), "bias_1": np.zeros(3)}, "one number for each input"),
    ],
)
def test_a_policy_with_wrong_contents_names_the_cause(tmp_path, change, cause):
    with np.load(SAMPLE) as arrays:
        np.savez(tmp_path / "policy.npz", **{**arrays, **change})
    with pytest.raises(ValueError, match=cause):
        from_file(tmp_path / "policy.npz")


def test_a_policy_of_format_1_still_acts_as_it_did_when_it_was_saved():
    recorded = json.loads(SAMPLE.with_suffix(".json").read_text())
    controller = controllers.make(str(SAMPLE), "mechanical-ring")
    inputs = [controller.act(np.array(obs)) for obs in recorded["observations"]]
    np.testing.assert_allclose(inputs, recorded["inputs"], atol=1e-3)
