"""The choice of the pairs to serve, on surfaces that are too small for a null."""

from itertools import product

import numpy as np
import pytest
import torch
from hypothesis import given, strategies

import risnet
from risnet import GaussNewtonAscent, SubsetSearch, Surface
from risnet.solvers.likely_subsets import likely_subsets
from tests.helpers import assert_reflects, draw, numpy_rates, phases, seeds

MODEL = risnet.pretrained("sum_rate")
STEPS = GaussNewtonAscent(6, continuation=4)


def every_subset(users):
    return [weights for weights in product((0.0, 1.0), repeat=users) if any(weights)]


@given(strategies.integers(1, 14), strategies.integers(1, 60), strategies.integers(1, 40), seeds)
def test_the_subsets_differ_and_none_is_empty(users, elements, most, seed):
    served = likely_subsets(draw(users, elements, 2, seed, direct_db=-125).links(), most)
    assert served.shape == (2, min(most, 2**users - 1), users)
    assert set(served.unique().tolist()) <= {0, 1}
    assert served.any(-1).all()
    assert all(len(subsets.unique(dim=0)) == len(subsets) for subsets in served)


@given(strategies.sampled_from([3, 7, 13]), seeds)
def test_the_subsets_follow_the_order_of_the_pairs(users, seed):
    channel, order = draw(users, 5 * users, 2, seed, power_dbm=40), np.random.default_rng(seed).permutation(users)
    moved = risnet.Channel(channel.tx[:, order], channel.rx[:, order], None, channel.power, channel.noise)
    assert torch.equal(likely_subsets(moved.links(), 3), likely_subsets(channel.links(), 3)[..., order])


@pytest.mark.parametrize("users", [6, 12, 20])
def test_at_a_high_snr_about_as_many_pairs_are_served_as_can_be_nulled(users):
    for nulls in (2, users // 2, users):
        elements = 2 * (users - 1) * nulls + 2 * users // 3
        channel = draw(users, elements, 4, power_dbm=60, fading="rayleigh")
        count = likely_subsets(channel.links(), 1).sum(-1)
        assert ((count <= nulls) & (count >= 0.7 * nulls - 1)).all()


@pytest.mark.parametrize("users", [5, 12])
def test_a_pair_that_does_not_count_is_not_served_and_one_that_counts_most_is(users):
    weights = torch.ones(users, dtype=torch.float64)
    weights[0], weights[-1] = 0, 100
    channel = draw(users, 6 * users, 8, power_dbm=40)
    served = likely_subsets(channel.links(weights.expand(8, -1)), 1)
    assert (served[..., 0] == 0).all()
    assert (served[..., -1] == 1).all()


@pytest.mark.parametrize("weights", [None, [3.0, 1.0, 0.5]])
def test_with_all_subsets_it_is_the_best_of_a_plain_loop(weights):
    channel, scale = draw(3, 7, 6, power_dbm=45), np.array(weights or [1.0] * 3)
    start = phases(channel)
    each = []
    for served in every_subset(3):
        scaled = torch.from_numpy(scale / scale.mean() * served)
        each.append(numpy_rates(channel, STEPS(channel, start, weights=scaled).v) @ scale)
    found = SubsetSearch(STEPS, subsets=7)(channel, start, weights=weights)
    np.testing.assert_allclose(numpy_rates(channel, found.v) @ scale, np.max(each, 0), rtol=1e-6)


def test_more_subsets_and_more_refined_answers_are_never_worse():
    channel = draw(6, 25, 12, power_dbm=45)
    searches = [SubsetSearch(MODEL, 1), SubsetSearch(MODEL, 8)]
    searches += [SubsetSearch(MODEL, 8, GaussNewtonAscent(10), keep) for keep in (1, 8)]
    gains = np.diff([numpy_rates(channel, search(channel).v).sum(-1) for search in searches], axis=0)
    assert (gains > -1e-6).all()
    assert (gains.max(-1) > 0.05).all()


@pytest.mark.parametrize("settings", [{}, {"fading": "rayleigh"}, {"fading": "sparse", "direct_db": -125}])
def test_a_few_likely_subsets_come_near_all_of_them(settings):
    channel = draw(6, 30, 12, seed=5, double=False, power_dbm=40, **settings)
    few, every = (SubsetSearch(MODEL, count, GaussNewtonAscent(10), 4)(channel) for count in (8, 63))
    assert risnet.sum_rate(channel, few).mean() > 0.98 * risnet.sum_rate(channel, every).mean()


def test_the_history_counts_every_pair():
    channel = draw(4, 10, 3, power_dbm=40)
    for search in (SubsetSearch(MODEL, 3), SubsetSearch(MODEL, 3, STEPS, 2), MODEL):
        found = search(channel, history=True)
        np.testing.assert_allclose(found.history.sum_rate[:, -1], numpy_rates(channel, found.v).sum(-1))


def test_a_model_with_subsets_is_that_search_and_passes_a_gradient_back():
    channel, model, plain = draw(4, 12, 5, power_dbm=40), risnet.LearnedInit(4, subsets=3), risnet.LearnedInit(4)
    plain.load_state_dict(model.state_dict())
    assert torch.equal(model(channel).v, SubsetSearch(plain, 3)(channel).v)
    assert not torch.allclose(model(channel).v, plain(channel).v)
    risnet.sum_rate(channel, model(channel)).sum().backward()
    assert model.user_network.schedule.grad.abs().sum() > 0

    roomy = draw(4, 25, 2)
    assert torch.equal(model(roomy).v, plain(roomy).v)


def test_a_search_and_a_model_keep_their_subsets_in_a_file(tmp_path):
    channel = draw(4, 12, 3, power_dbm=40)
    for number, model in enumerate([SubsetSearch(MODEL, 4, STEPS, 2), risnet.LearnedInit(3, subsets=2).eval()]):
        risnet.save_model(model, tmp_path / f"{number}.pt")
        assert torch.equal(risnet.load_model(tmp_path / f"{number}.pt")(channel).v, model(channel).v)


@pytest.mark.parametrize(
    ("surface", "refine"),
    [
        (Surface(bits=2), None),
        (Surface(bits=2), risnet.solver("sum_rate", "fast", refine=True, surface=Surface(bits=2))),
        (Surface(min_amplitude=0.2), GaussNewtonAscent(5)),
        (Surface(groups=np.arange(16) // 2, fixed={3: 0}), GaussNewtonAscent(5)),
    ],
)
def test_it_keeps_to_the_surface_of_its_solver(surface, refine):
    channel, solver = draw(4, 16, 8, power_dbm=40), risnet.solver("sum_rate", "fast", surface=surface)
    found = SubsetSearch(solver, 8, refine)(channel)
    assert_reflects(surface, found)
    assert numpy_rates(channel, found.v).sum() > numpy_rates(channel, solver(channel).v).sum()
    if refine is None:  # a surface that is stated for the comparison reaches the solver too
        (row,) = risnet.compare(
            {"search": SubsetSearch(risnet.solver("sum_rate", "fast"), 8)}, channel, surface=surface
        )
        assert row["sum_rate"] == pytest.approx(numpy_rates(channel, found.v).sum(-1).mean())


def test_its_solvers_csi_error_holds_for_the_refinement_too():
    channel, solver = draw(4, 16, 4, power_dbm=40), risnet.solver("sum_rate", "fast", csi_error=0.1)
    outside = risnet.ErrorAware(SubsetSearch(risnet.solver("sum_rate", "fast"), 3, STEPS), 0.1)
    torch.testing.assert_close(SubsetSearch(solver, 3, STEPS)(channel).v, outside(channel).v)


def test_a_module_of_the_users_own_gets_each_subset_as_weights():
    class Mine(torch.nn.Module):
        def forward(self, channel, v=None, weights=None):
            return STEPS(channel, v, weights=weights).v

    channel = draw(4, 12, 4, power_dbm=40)
    own, ours = (numpy_rates(channel, SubsetSearch(stage, 5)(channel).v) for stage in (Mine(), STEPS))
    np.testing.assert_allclose(own, ours, atol=1e-5)


def test_skipping_goes_on_with_the_next_subsets():
    channel = draw(4, 12, 6, power_dbm=40)
    parts = SubsetSearch(MODEL, 2), SubsetSearch(MODEL, 3, skip=2), SubsetSearch(MODEL, 5)
    first, later, both = (numpy_rates(channel, search(channel).v).sum(-1) for search in parts)
    assert not np.isclose(first, later).any()
    np.testing.assert_allclose(np.maximum(first, later), both, rtol=1e-6)


def test_what_it_cannot_do_is_refused():
    with pytest.raises(ValueError, match="subsets must be a whole number"):
        SubsetSearch(MODEL, 0)
    with pytest.raises(ValueError, match="needs a stage in refine"):
        SubsetSearch(MODEL, 8, keep=2)
    with pytest.raises(ValueError, match="keep must be a whole number"):
        SubsetSearch(MODEL, 2, STEPS, keep=3)
    with pytest.raises(ValueError, match="SubsetSearch serves pairs only"):
        SubsetSearch(STEPS)(risnet.DownlinkScenario(elements=8).sample(1, 0))
    with pytest.raises(ValueError, match="SubsetSearch cannot serve"):
        SubsetSearch(risnet.solver("sum_rate", surface=Surface(connected=2)))(draw())
    with pytest.raises(ValueError, match="refine would leave the surface's states"):
        SubsetSearch(risnet.solver("sum_rate", surface=Surface(bits=1)), 2, STEPS)(draw())
    with pytest.raises(ValueError, match="skip=7 leaves no subset of the 3 pairs"):
        SubsetSearch(MODEL, 2, skip=7)(draw())
    for deaf in (risnet.solver("nulling"), torch.nn.Identity()):
        with pytest.raises(ValueError, match="does not follow"):
            SubsetSearch(deaf)
