"""A design is a set of values: neither a scenario's name nor a restated value changes anything."""

import casadi as ca
import numpy as np
import pytest

import controllers
from benchmark.episode import Rollout
from controllers.cbf_qp import CBFQP, _settings
from controllers.nmpc import NMPC, settings
from controllers.plant.analysis import Plant
from controllers.presets import worked_out
from controllers.ssdre import SDRE, SSDRE, published
from envs.scenarios import NAMES, in_force

METHODS = (SSDRE, SDRE, NMPC, CBFQP)


def short(plant, **keywords):
    return in_force(plant).replace(duration=20 * in_force(plant).dt, **keywords)


def inputs(controller):
    return Rollout(controller.scenario).run(controller).inputs.tolist()


def papers_values(method, name, scenario):
    if method is not SSDRE:
        return worked_out({NMPC: settings, CBFQP: _settings}[method].PAPER[name], Plant(scenario))
    values = published.PAPER[name]
    return {
        key: value[values["barriers"]] if isinstance(value, dict) else value for key, value in values.items()
    }


@pytest.mark.slow
@pytest.mark.parametrize("method", [SSDRE, NMPC, CBFQP])
@pytest.mark.parametrize("name", NAMES)
def test_the_papers_design_is_its_values_and_nothing_else(method, name):
    scenario = short(name)
    by_hand = method(short(name, name="mine"), design="derived", **papers_values(method, name, scenario))
    assert inputs(by_hand) == inputs(method(scenario))


@pytest.mark.slow
@pytest.mark.parametrize("method", [SSDRE, NMPC, CBFQP])
def test_restating_one_value_changes_nothing(method):
    scenario = short("mechanical")
    default = method(scenario)
    values = papers_values(method, "mechanical", scenario) | getattr(default, "settings", {})
    if method is SSDRE:
        values["p"] = lambda x, v: x[0] * x[0] + x[1] ** 2
    expected = inputs(default)
    for name, value in values.items():
        np.testing.assert_allclose(inputs(method(scenario, **{name: value})), expected, 1e-9, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("method", [SSDRE, NMPC, CBFQP])
def test_restating_one_first_guess_changes_no_other(cart, method):
    def in_force_with(**given):
        made = method(scenario, rehearsal=False, **given)
        if method is not SSDRE:
            return made.settings
        names = ("gamma", "q_scale", "q_max", "q_z", "foresight")
        return {name: getattr(made.design.choices, name) for name in names}

    scenario = cart(dt=0.05)
    guesses = in_force_with()
    for name, value in guesses.items():
        assert in_force_with(**{name: value}) == guesses, name


@pytest.mark.parametrize("given", [{"p": lambda x, v: 2 * ca.sumsqr(x[:2])}, {"barriers": "each"}])
def test_the_papers_alpha_is_not_used_for_another_barrier_state(given):
    assert SSDRE(in_force("mechanical"), **given).design.choices.alpha is None


@pytest.mark.slow
@pytest.mark.parametrize("text", ["ssdre", "sdre", "nmpc", "cbf-qp[tracker=sdre]"])
def test_derived_on_a_papers_plant_is_what_other_equations_get(text):
    scenario = short("two-robots")
    # Doubling the margins changes the equations, and nothing that a method derives from them.
    margins = scenario.model.margins
    doubled = {name: lambda x, i=i: 2 * margins(x)[i] for i, name in enumerate(scenario.constraint_names)}
    derived = text.replace("]", ",design=derived]") if "[" in text else f"{text}[design=derived]"
    ours, others = (
        controllers.make(derived, scenario),
        controllers.make(text, scenario.replace(constraints=doubled)),
    )
    np.testing.assert_allclose(inputs(ours), inputs(others), rtol=1e-6, atol=1e-9)
    assert not np.allclose(inputs(ours), inputs(controllers.make(text, scenario)), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two-robots", "cruise"])
@pytest.mark.parametrize("text", ["ssdre-tuned", "cbf-qp-tuned", "nmpc-tuned", "ppo-lag"])
def test_what_is_shipped_for_a_plant_serves_it_under_any_name(name, text):
    ours, renamed = (controllers.make(text, s) for s in (short(name), short(name, name="mechanical")))
    assert inputs(renamed) == inputs(ours)


@pytest.mark.parametrize("method", METHODS)
def test_a_namesake_with_other_equations_has_no_papers_design(cart, method):
    with pytest.raises(controllers.Unsupported, match="design=derived"):
        method(cart(name="mechanical"), design="paper")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sdre[design=mine]", "Choose from: paper, derived"),
        ("cbf-qp[rehearsal=no]", "rehearsal must be true or false"),
        ("ssdre[form=reduced]", "form=reduced takes no alpha"),
        ("ssdre[remainder=none]", "Choose from: exact, constant"),
    ],
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(ValueError, match=message):
        controllers.make(text, "mechanical")


@pytest.mark.slow
def test_the_search_space_goes_by_the_design():
    scenario = short("two-robots", name="mine")
    for method, papers, derived in ((SSDRE, "barriers", "foresight"), (CBFQP, "alpha", "alpha_scale")):
        assert {papers, derived} & set(method.search_space(scenario)) == {papers}
        assert {papers, derived} & set(method.search_space(scenario, "derived")) == {derived}
    assert [NMPC.search_space(scenario, design)["horizon"].high for design in (None, "derived")] == [20, 40]
