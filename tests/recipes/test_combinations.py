"""Every combination of a system, an objective, a surface and a kind of knowledge works, unless the table refuses it."""

import warnings
from itertools import product

import numpy as np
import pytest

import risnet
from risnet import Surface
from risnet.objectives.least_power import MinPower
from risnet.problem import Problem
from risnet.solvers.composition.answers import AsItIs
from risnet.solvers.composition.on_surface import LeastPowerUnder
from risnet.support import combinations as names
from risnet.support.combinations import REFUSED
from tests.helpers import ROOT, SYSTEMS, assert_within_limits, is_refused, numpy_any_rates, small

OBJECTIVES = {"sum_rate": None, "min_rate": None, "nulling": names.NULLING, "min_power": names.LEAST_POWER}
HARDWARE = {
    "ideal": (None, {}),
    "groups": (names.IMPERFECT, {"groups": np.arange(12) % 9, "fixed": {5: 0.5j}}),
    "lossy": (names.IMPERFECT, {"min_amplitude": 0.3}),
    "states": (names.STATES, {"states": [0.9, 0.6j, -0.7]}),
    "connected": (names.CONNECTED, {"connected": 3}),
    "two-sided": (names.TWO_SIDED, {"behind": [1]}),
    "coupled": (names.TWO_SIDED, {"behind": [1], "coupled": True}),
    "active": (names.ACTIVE, {"amplifier_power": 400, "amplifier_noise": 0.01}),
}
KNOWLEDGE = {
    "exact": (),
    "shared": (names.SHARED,),
    "cascaded": (names.CASCADED,),
    "csi_error": (names.CSI_ERROR,),
    "shared csi_error": (names.SHARED, names.CSI_ERROR),
    "estimate": (names.ESTIMATE,),
    "shared estimate": (names.SHARED, names.ESTIMATE),
    "open loop": (names.PILOTS,),
    "closed loop": (names.PILOTS,),
}


def solve(channel, objective, surface, knowledge, effort="fast"):
    if knowledge == "closed loop":
        return risnet.ClosedLoop(12, objective=objective, surface=surface)(channel)
    error = 0.01 if "csi_error" in knowledge else None
    shared, rates = 1 if "shared" in knowledge else None, 2.0 if objective == "min_power" else None
    stage = risnet.solver(objective, effort, csi_error=error, surface=surface, shared=shared, rates=rates)
    if knowledge == "open loop":
        return risnet.OpenLoop(stage, 24, surface=surface)(channel)
    if knowledge == "cascaded":
        channel = type(channel).from_cascaded(
            channel.cascaded, channel.direct, channel.power, channel.noise, channel.mutual_coupling
        )
    if "estimate" in knowledge:
        channel = channel.with_uncertainty(1e-9)
    return stage(risnet.with_csi_error(channel, error) if error else channel)


def merit(channel, objective, solution):
    """Higher is better."""
    if objective == "min_power":
        return -float((solution.precoder.abs() ** 2).sum())
    if objective == "nulling":
        return -float(risnet.max_isr_db(channel, solution).mean())
    rates = numpy_any_rates(channel, solution)
    np.testing.assert_allclose(risnet.rates(channel, solution), rates, rtol=1e-7, atol=1e-9)
    return rates.sum() if objective == "sum_rate" else rates.mean(1).min(-1).mean()


def by_chance(channel, objective, surface):
    plain = Surface() if set(surface.features) & {names.CONNECTED, names.TWO_SIDED, names.ACTIVE} else surface
    stage = risnet.OnSurface(risnet.RandomInit(), plain)
    return (LeastPowerUnder(stage, 2.0) if objective == "min_power" else stage)(channel)


def for_another_objective(channel, objective, surface, knowledge):
    """Another objective's setting, as an answer to this one."""
    other = solve(channel, "min_rate" if objective == "sum_rate" else "sum_rate", surface, knowledge)
    if objective != "min_power":
        return other
    problem = Problem(MinPower(2.0), surface=surface, shared=(1,) * ("shared" in knowledge))
    return AsItIs().solve_problem(problem, channel, other)


@pytest.mark.parametrize(("system", "objective", "hardware"), list(product(SYSTEMS, OBJECTIVES, HARDWARE)))
@pytest.mark.grid
def test_every_cell(system, objective, hardware, recwarn):
    warnings.simplefilter("always")
    channel, surface = small(system, 3, 2, elements=12), Surface(**HARDWARE[hardware][1])
    for knowledge, features in KNOWLEDGE.items():
        if is_refused(*SYSTEMS[system], OBJECTIVES[objective], HARDWARE[hardware][0], *features) or (
            knowledge == "closed loop" and objective == "nulling"
        ):
            with pytest.raises(ValueError, match=r"does not combine with|objective must be one of"):
                solve(channel, objective, surface, knowledge)
            continue
        solution = solve(channel, objective, surface, knowledge)
        assert solution.v.shape == (3, 1 if "shared" in knowledge else 2, 12)
        assert_within_limits(channel, surface, solution)
        if knowledge in ("exact", "shared"):
            ours = merit(channel, objective, solve(channel, objective, surface, knowledge, "balanced"))
            other = merit(channel, objective, for_another_objective(channel, objective, surface, knowledge))
            assert ours > other - 0.02 * abs(other), knowledge
        # No other answer bounds one from pilots or from an estimate, so for those this is the only floor.
        if "mutual" in system and "loop" in knowledge:  # the estimators are for a linear channel, and say so
            assert any("leaves it out" in str(warning.message) for warning in recwarn), knowledge
            recwarn.clear()
            continue
        chance = by_chance(channel, objective, surface)
        assert merit(channel, objective, solution) > merit(channel, objective, chance), knowledge


def test_kinds_of_surface_are_refused_together():
    for (first, one), (second, other) in product(HARDWARE.values(), repeat=2):
        if is_refused(first, second):
            with pytest.raises(ValueError, match="does not combine with"):
                Surface(**one, **other)
    with pytest.raises(ValueError, match="a connected surface does not combine with bits or states"):
        risnet.maximize_sum_rate(small("pairs"), bits=1, surface=Surface(connected=2))


def test_the_manual_shows_the_table():
    page = (ROOT / "docs" / "reference" / "stages.md").read_text(encoding="utf-8")
    rows = [f"| {'; '.join(first)} | {'; '.join(second)} | {reason}. |" for first, second, reason in REFUSED]
    assert "\n".join(["| --- | --- | --- |", *rows, ""]) in page
