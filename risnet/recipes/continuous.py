"""The recipe for any system and objective on any continuous surface. It serves all that has no tuned recipe."""

from functools import partial

from risnet.objectives.rates import SUM_RATE
from risnet.recipes.ascents import FINE, FINEST, MOST_STEPS, ROUGH, WARM, ascent, first_steps
from risnet.recipes.initial_points import first_guess, has_a_general_model, has_a_guess, released, second_guess
from risnet.recipes.other_optima import serve_all_pairs, try_other_optima
from risnet.recipes.shared_pairs import finish_shared_pairs, rough_steps, start_at_the_centre, start_shared_pairs
from risnet.recipes.streams import finish_streams, start_streams, whole_search
from risnet.solvers.ascent.quasi_newton import LBFGS
from risnet.solvers.ascent.streams import has_streams
from risnet.solvers.composition.high_snr import AtModerateSNR
from risnet.solvers.composition.pipeline import Pipeline
from risnet.solvers.composition.selection import Multistart
from risnet.solvers.composition.stand_ins import FEW, MANY, OnFewChannels
from risnet.solvers.core.search import Search
from risnet.solvers.core.stage import Stage
from risnet.solvers.downlink.best_precoder import OtherPrecoders
from risnet.solvers.downlink.dual import OnDualUplink
from risnet.systems.downlink import DownlinkModel
from risnet.systems.taps import Taps, as_taps

STARTS, MOST_STARTS = 4, 24  # random initial points, for `fast` and for `best`


def continuous(search: Search, effort: str, refine: bool) -> None:
    """Pick a local optimum in a few steps, and then go all the way to it. `best` does so for many more."""
    search.links = links = as_taps(search.links.stacked())
    objective = search.objective
    if refine:
        search.improve(ascent(links, objective, steps=10, tolerance=ROUGH))
    else:
        search.run(find_initial_point, serve_all_pairs)
    if links.shared and isinstance(links.model, DownlinkModel) and objective == SUM_RATE:
        search.improve(OtherPrecoders())
    if effort == "fast":
        return

    if not refine and has_a_guess(links, objective):
        search.improve(partial(_from_a_guess, guess=second_guess(links, objective)), afresh=True)
    elif not refine and has_a_general_model(links):
        search.improve(_by_classical_steps, serve_all_pairs, afresh=True)
    finish = partial(_finish, tolerance=FINE if links.users > 1 or links.shared else FINEST)
    search.run(finish)
    if not refine:
        try_other_optima(search, finish)
    if effort == "balanced":
        return

    whole: Stage = Pipeline(first_steps(links, objective), ascent(links, objective, steps=100, tolerance=FINE / 2))
    starts = MOST_STARTS
    if has_streams(links):  # each of these runs twice, and its steps cost more
        whole, starts = whole_search(links, objective), MOST_STARTS // (6 if links.shared else 3)
    explore, finish = Multistart(whole, starts, objective, seed=1), partial(_finish, tolerance=FINEST)
    search.improve(OnFewChannels(explore, MANY), finish, afresh=True)
    search.run(finish)


def find_initial_point(search: Search) -> None:
    """Find a good local optimum, and go a part of the way to it."""
    links, objective = search.links, search.objective
    if has_a_guess(links, objective):
        _from_a_guess(search, first_guess(links, objective))
    elif has_streams(links):
        start_streams(search)
    elif not links.are_interfering_pairs:
        _from_random_points(search)
    elif has_a_general_model(links):
        _from_the_model(search)
    else:
        _by_classical_steps(search)


def _from_the_model(search: Search) -> None:
    """Classical steps follow, so that samples unlike the model's training still get to their optimum."""
    links, objective = search.links, search.objective
    model = released(f"general_{objective.name}", links)
    if links.shared:
        start_at_the_centre(search)
        search.improve(model, afresh=True)
        search.improve(OnFewChannels(rough_steps(objective, steps=8, tolerance=0.1), 2 * FEW))
    else:
        search.run(model)
        search.improve(ascent(links, objective, steps=10, tolerance=2 * ROUGH))


def _by_classical_steps(search: Search) -> None:
    """For pairs that interfere."""
    links, objective = search.links, search.objective
    if links.shared:
        start_shared_pairs(search)
    else:
        search.run(first_steps(links, objective))
        if objective.is_fair:  # those steps were for the sum
            search.improve(ascent(links, objective, steps=10, tolerance=ROUGH))


def _from_a_guess(search: Search, guess: Stage) -> None:
    """The guess is for ideal elements, and the ascent then follows the real ones."""
    onward = ascent(search.links, search.objective, steps=12, tolerance=ROUGH)
    search.run(AtModerateSNR(guess, None), onward)


def _from_random_points(search: Search) -> None:
    links, objective = search.links, search.objective
    steps = 12 if objective.sets_precoder else 8  # before which the initial points cannot be ranked
    starts = Multistart(LBFGS(objective, steps, temperature=WARM), STARTS, objective)
    onward = LBFGS(objective, max_iterations=12, tolerance=ROUGH, temperature=0.05)
    stages: list[Stage] = [OnFewChannels(starts, FEW if links.users > 1 else 4 * FEW), OnFewChannels(onward, MANY)]
    if links.channels > MANY and links.model.has_precoder:  # the other channels' precoders
        stages.append(LBFGS(objective, max_iterations=8, temperature=0.05, only_precoder=True))
    search.run(OnDualUplink(Pipeline(*stages), objective))


def _finish(search: Search, tolerance: float) -> None:
    links, objective = search.links, search.objective
    if has_streams(links):
        finish_streams(search, tolerance)
        return
    if links.shared and links.are_interfering_pairs:
        finish_shared_pairs(search, tolerance)
        return
    to_the_optimum = ascent(links, objective, MOST_STEPS, tolerance)
    if not links.shared or links.model.has_precoder or objective.is_fair or isinstance(links.paths, Taps):
        search.improve(to_the_optimum)
    else:  # a setting from some of the channels is nearly that of all
        search.improve(OnFewChannels(to_the_optimum, MANY))
        search.improve(LBFGS(objective, MOST_STEPS, tolerance, patience=2))
