"""The two verbs of a recipe."""

import torch

import risnet
from risnet.objectives.rates import SUM_RATE
from risnet.solvers.core.search import Search
from tests.helpers import draw

CHANNEL = draw(3, 24, 4)
SOME = torch.tensor([True, False, True, False])


def search_after(stage):
    search = Search(CHANNEL.links(), SUM_RATE, history=True)
    search.run(stage)
    return search


def test_run_goes_on_whatever_comes_of_it_and_leaves_the_other_samples():
    search = search_after(risnet.GaussNewtonAscent(5))
    before = search.best
    search.run(risnet.RandomInit(), where=SOME)
    assert torch.equal(search.best.v[SOME], risnet.RandomInit()(CHANNEL).v[SOME])
    assert torch.equal(search.best.v[~SOME], before.v[~SOME])
    torch.testing.assert_close(search.best.history.sum_rate[:, -1], risnet.sum_rate(CHANNEL, search.best))


def test_improve_keeps_the_better_answer():
    search = search_after(risnet.GaussNewtonAscent(2))
    before = search.best
    search.improve(risnet.RandomInit(), afresh=True)
    assert torch.equal(search.best.v, before.v)
    search.improve(lambda part: part.run(risnet.GaussNewtonAscent(5)), where=SOME)
    assert torch.equal(risnet.sum_rate(CHANNEL, search.best) > risnet.sum_rate(CHANNEL, before), SOME)
    assert torch.equal(search.best.iterations > before.iterations, SOME)
