"""A design in plain words."""

from __future__ import annotations

import numpy as np

from controllers.ssdre._reference import Exosystem
from controllers.ssdre.design import Design, has_weights


def describe(design: Design, origin: str) -> dict[str, str]:
    choices, analyses, scenario = design.choices, design.analyses, design.plant.scenario
    labels = [label.name for label in (*scenario.state_labels, *scenario.input_labels)]
    trim = design.plant.evaluate(design.frozen.trim, scenario.x0).ravel()
    exact = isinstance(design.frozen.reference, Exosystem)
    facts = {
        "design": origin,
        "factorisation": _factorisation(design),
        "reference": f"fed forward by its {'own equations' if exact else 'value, rate and acceleration'}",
        "trim": ", ".join(f"{name} = {u:.4g}" for name, u in zip(labels[scenario.nx :], trim, strict=True)),
        "gamma": f"{choices.gamma:.3g}",
        "Q": f"{choices.q_scale:.3g} times the given weight"
        if has_weights(analyses, choices)
        else f"falls as 1/‖e‖², with q_scale {choices.q_scale:.3g} and q_max {choices.q_max:.3g}",
    }
    if choices.A is None and analyses.speeds:
        names = ", ".join(labels[speed.entry] for speed in analyses.speeds)
        facts["steering"] = f"needs motion, so A is taken as if {names} were at a crawl or more"
    if design.slow_inputs:
        names = ", ".join(labels[scenario.nx + i] for i in design.slow_inputs)
        facts["rate limits"] = f"the law sets the rate of {names}"
    if design.held_states:
        facts["held"] = ", ".join(labels[i] for i in design.held_states) + ", which no output sees"
    return facts | {"barrier states": _barriers(design)}


def _factorisation(design: Design) -> str:
    if design.choices.A is not None:
        return "the given A(x)"
    if design.frozen.A.is_constant():
        return "A is constant"
    if design.choices.anchor == "target":
        return "the Jacobian, averaged from the target's equilibrium to the state"
    return "the Jacobian at the state"


def _barriers(design: Design) -> str:
    count, q_z, foresight = len(design.barriers.active), design.choices.q_z, design.choices.foresight
    if not count:
        return "none"
    weight = "a function of z" if callable(q_z) else ", ".join(f"{q:.3g}" for q in np.ravel(q_z))
    return f"{count}, with q_z {weight}" + (f" and foresight {foresight:.3g}" if foresight else "")
