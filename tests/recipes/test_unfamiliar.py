"""Channels unlike the reference sets, against plain methods that are known to do well on them."""

import numpy as np
import pytest
import torch

import risnet
from risnet import DownlinkScenario, Scenario, Solution, Surface
from risnet.objectives.rates import SUM_RATE
from risnet.recipes.rule import BALANCED, EFFORTS, Plan, seek_maximum
from risnet.solvers.core.search import Search
from tests.helpers import numpy_any_rates


def aligned_snr(cascaded, v):
    """The SNR after phases and beam have been aligned in turns. `cascaded` is [M, N], in units of the noise."""
    for _ in range(300):
        v = np.exp(-1j * np.angle((cascaded @ v).conj() @ cascaded))
    return np.linalg.norm(cascaded @ v) ** 2


@pytest.mark.parametrize("power_dbm", [20, 90])
def test_one_user_in_rayleigh_fading_gets_the_snr_of_alternating_alignment(power_dbm):
    link = DownlinkScenario(1, 16, 100, rician_factor=0, direct_loss=None, power_dbm=power_dbm).sample(8, 0)
    cascaded = (link.tx * link.rx).numpy().astype(complex) * float(link.power[0] / link.noise[0, 0]) ** 0.5
    aligned = np.array([aligned_snr(each, np.ones(100)) for each in cascaded])
    ours = 2 ** numpy_any_rates(link, risnet.maximize_sum_rate(link))[:, 0] - 1
    assert 10 * np.log10(ours / aligned).mean() > -0.1


def test_amplifiers_are_spared_the_strongest_direction_of_the_base_station():
    link, surface = DownlinkScenario(user_antennas=2, elements=32).sample(8, 0), Surface(amplifier_power=0.01)
    assert numpy_any_rates(link, risnet.maximize_sum_rate(link, surface=surface)).sum(-1).mean() > 55


@pytest.mark.parametrize("effort", EFFORTS[:2])
@pytest.mark.parametrize("objective", ["sum_rate", "min_rate"])
@pytest.mark.parametrize(("users", "user_antennas", "antennas"), [(3, 2, 4), (4, None, 2), (3, None, 4)])
@pytest.mark.grid
def test_no_answer_is_worse_than_its_phases_with_the_best_precoder(users, user_antennas, antennas, objective, effort):
    link = DownlinkScenario(users, antennas, 16, user_antennas=user_antennas, power_dbm=90).sample(4, 0)
    link = link.with_levels(power=link.power * torch.tensor([1, 1, 1e-3, 1e-6]))
    answer = risnet.solver(objective, effort)(link)
    refitted = Solution(answer.v, precoder=risnet.best_precoder(link, answer.v, objective))
    own, best = (getattr(risnet, objective)(link, each) for each in (answer, refitted))
    assert (own > 0.995 * best).all()


def test_balanced_tries_further_pools_only_for_samples_that_the_last_one_raised():
    links, raced = Scenario(1, 8).sample(3, 0).links(), []
    aligned = links.desired()[:, 0].conj().sgn()
    opposed = aligned * torch.tensor([1, 1, 1, 1, 1, -1, -1, -1])

    class Scripted(Plan):
        """Sample 0 raises no doubts. Of the others, only sample 2 begins at a poor point."""

        def first_answer(self, search):
            search.jump(torch.cat([aligned[:2], opposed[2:]]))

        def doubts(self, search):
            return torch.tensor([False, True, True])

        def race(self, search, budget):
            raced.append((len(search.links), budget.seed))
            search.jump(search.links.desired()[:, 0].conj().sgn())

        def finish(self, search, budget):
            assert budget == BALANCED

    search = Search(links, SUM_RATE, history=False)
    seek_maximum(search, Scripted(links, SUM_RATE, "balanced"), refine=False)
    assert [samples for samples, _ in raced] == [2, 1]
    assert len({seed for _, seed in raced}) == 2
    torch.testing.assert_close(search.best.v, aligned)


@pytest.mark.parametrize("objective", ["sum_rate", "min_rate"])
def test_pairs_that_control_their_power_end_with_the_best_powers(objective):
    channel = Scenario(4, 8, antennas=1, power_dbm=50).sample(4, 0)
    answer = risnet.solver(objective, "fast")(channel)
    refitted = Solution(answer.v, precoder=risnet.best_precoder(channel, answer.v, objective))
    own, best = (getattr(risnet, objective)(channel, each) for each in (answer, refitted))
    assert (own > 0.995 * best).all()


@pytest.mark.parametrize("bits", [None, 2])
def test_a_solver_never_ends_below_the_initial_point_that_it_is_given(bits):
    channel = Scenario(3, 16, power_dbm=40).sample(4, 0)
    good = risnet.maximize_sum_rate(channel, "best", bits=bits)
    again = risnet.solver("sum_rate", "fast", bits=bits)(channel, good)
    assert (risnet.sum_rate(channel, again) > risnet.sum_rate(channel, good) - 1e-4).all()


@pytest.mark.parametrize("kind", ["layer", "head"])
def test_more_streams_than_antennas_can_be_trained_for_at_an_extreme_snr(kind):
    torch.manual_seed(0)
    model, rates = risnet.UnrolledAscent() if kind == "layer" else risnet.SurfaceHead(), []
    numbers = torch.randn(4, 16, risnet.SurfaceHead().features, requires_grad=True)
    for power_dbm in (120, 200):
        link = DownlinkScenario(3, 4, 16, user_antennas=2, power_dbm=power_dbm).sample(4, 0)
        rates.append(risnet.sum_rate(link, model(link) if kind == "layer" else model(link, numbers)).mean())
    gradients = torch.autograd.grad(rates[1], [*model.parameters()] or [numbers])
    assert all(gradient.isfinite().all() for gradient in gradients)
    assert kind == "layer" or rates[1] > rates[0]
