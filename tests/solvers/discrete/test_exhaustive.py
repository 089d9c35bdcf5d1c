"""The exhaustive search finds what a plain loop over every setting finds."""

import itertools

import numpy as np
import pytest
import torch

import risnet
from risnet import ExhaustiveSearch, Solution, Surface
from risnet.support.errors import LimitError
from tests.helpers import assert_within_limits, gaussian, numpy_any_rates, read_csv, small

OWN = 0.9 * np.exp(1j * np.angle(gaussian(6, 3)))
SIGNS = np.tile([1.0 + 0j, -1], (6, 1))
SURFACES = {  # with what each element reflects in each state, and its control
    "1 bit": (Surface(bits=1), SIGNS, np.arange(6)),
    "groups": (
        Surface(bits=2, groups=[0, 1, 2, 0, 1, 1]),
        np.tile(1j ** np.arange(4), (6, 1)),
        np.array([0, 1, 2, 0, 1, 1]),
    ),
    "stuck": (Surface(bits=1, fixed={2: 0.5j}), np.where(np.arange(6)[:, None] == 2, 0.5j, SIGNS), np.arange(6)),
    "own states": (Surface(states=OWN), OWN, np.arange(6)),
    "own states in groups": (Surface(states=OWN, groups=np.arange(6) % 4), OWN, np.arange(6) % 4),
}


def every_setting(table, control):
    states = np.array(list(itertools.product(range(table.shape[1]), repeat=control.max() + 1)))
    return torch.from_numpy(table[np.arange(6), states[:, control]])


@pytest.mark.parametrize("name", SURFACES)
@pytest.mark.parametrize("objective", ["sum_rate", "min_rate"])
@pytest.mark.parametrize("shared", [None, 1])
@pytest.mark.parametrize("system", ["pairs", "mutual pairs"])
def test_it_finds_the_best_of_all_settings(system, shared, objective, name):
    (surface, *layout), channel = SURFACES[name], small(system, 3, 2, elements=6)
    weights = np.array([1.0, 3.0]) if objective == "sum_rate" else None

    def value(rates):
        rates = rates.mean(-2, keepdims=True) if shared else rates
        return rates.min(-1) if weights is None else rates @ weights

    best = value(numpy_any_rates(channel, Solution(every_setting(*layout)[:, None, None]))).max(0)
    solution = ExhaustiveSearch(None, objective, surface, shared)(channel, weights=weights)
    assert_within_limits(channel, surface, solution)
    np.testing.assert_allclose(value(numpy_any_rates(channel, solution)), best, rtol=1e-9)


def test_it_serves_a_downlink_whose_precoder_is_exact():
    link, every = small("downlink", 3, elements=6), every_setting(SIGNS, np.arange(6))[:, None]
    best = risnet.min_rate(link, Solution(every, precoder=risnet.best_precoder(link, every, "min_rate"))).amax(0)
    torch.testing.assert_close(risnet.min_rate(link, ExhaustiveSearch(1, "min_rate")(link)), best)
    one = risnet.Downlink(link.tx, link.rx[:, :1], None, 4.0, 1.0)
    strongest = ((one.rx * every[..., None, :]) @ one.tx.mT).abs().square().sum((-2, -1)).amax(0)
    torch.testing.assert_close(risnet.sum_rate(one, ExhaustiveSearch(1)(one)), (1 + 4 * strongest).log2())
    with pytest.raises(ValueError, match="not known exactly"):
        ExhaustiveSearch(1)(link)


def test_no_solver_beats_it_on_lossy_bits_or_in_several_pieces():
    channel, surface = risnet.Scenario(3, 7).sample(8, 0), Surface(bits=2, min_amplitude=0.3)
    best = risnet.sum_rate(channel, risnet.OnSurface(ExhaustiveSearch(), surface, aware=True)(channel))
    found = risnet.sum_rate(channel, risnet.maximize_sum_rate(channel, "best", surface=surface))
    assert (best >= found - 1e-4).all()
    assert found.mean() > 0.98 * best.mean()


@pytest.mark.parametrize(("bits", "elements"), [(1, 25), (2, 144), (16, 4096)])
def test_a_large_problem_is_refused(bits, elements):
    with pytest.raises(LimitError, match=rf"would try {2**bits}\^{elements} settings"):
        ExhaustiveSearch(bits)(risnet.Scenario(2, elements).sample(2, 0))
    with pytest.raises(ValueError, match="bits must be given"):
        ExhaustiveSearch()(small("pairs", 2))


@pytest.mark.parametrize("hardware", ["surface.bits=1", "surface.states=[0.9,0.6j,-0.7]"])
@pytest.mark.parametrize("objective", ["sum_rate", "min_rate"])
def test_it_is_a_scheme(command, hardware, objective):
    sizes = ["data.users=2", "data.elements=7", "data.samples=8", f"objective={objective}"]
    run = command("compare", *sizes, hardware, f"scheme=[exhaustive,{objective}_best]")
    exact, found = (float(row[objective]) for row in read_csv(run / "results.csv"))
    assert found - 1e-4 <= exact < 1.02 * found
