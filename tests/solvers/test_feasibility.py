import numpy as np
import pytest
import torch

import risnet
from tests.helpers import draw, numpy_nulled


def test_figures_match_numpy():
    channel = draw(3, 20, 1, direct_db=-120)[0]
    report, cross = risnet.feasibility(channel), ~np.eye(3, dtype=bool)
    rows, direct = channel.cascaded.numpy()[cross], channel.direct.numpy()[cross]
    assert (report.rank, report.counting_bound) == (6, 12)
    assert report.eta == pytest.approx((np.abs(direct) / np.abs(rows).sum(-1)).max())
    assert report.condition == pytest.approx(np.linalg.cond(rows / np.linalg.norm(rows, axis=1, keepdims=True)))
    assert report.load == pytest.approx(np.linalg.norm(np.linalg.pinv(rows) @ direct) ** 2 / 20)


def identical_users():
    channel = draw(3, 40, double=False)
    channel.tx[:, 0] = channel.tx[:, 1]
    return channel


@pytest.mark.parametrize(
    ("channel", "words"),
    [
        (draw(3, 12), "needs at least 13"),
        (draw(3, 4), "needs at least 13"),
        (draw(3, 40, direct_db=-80), "stronger than all of its reflections"),
        (identical_users(), "lies in the span"),
    ],
)
def test_reasons_are_given_in_words_and_in_the_status(channel, words):
    report = risnet.feasibility(channel)
    assert report.infeasible.all()
    assert words in str(report)
    for stage in (risnet.AlternatingProjection(200), risnet.solver("nulling")):
        assert (stage(channel).status == risnet.Status.INFEASIBLE).all()


@pytest.mark.parametrize("channel", [draw(3, 40), draw(1, 3), draw(3, 40)[:0]], ids=repr)
def test_easy_channels_raise_no_doubt(channel):
    report = risnet.feasibility(channel)
    assert not report.infeasible.any()
    assert "channels:" not in str(report)


@pytest.mark.parametrize("direct_db", [None, -120, -112])
def test_the_likely_size_is_enough_and_not_far_too_many(direct_db):
    likely = int(risnet.feasibility(draw(4, 20, 40, direct_db=direct_db)).likely_elements.quantile(0.5))

    def success(elements):
        channel = draw(4, elements, 24, direct_db=direct_db).to(torch.complex64)
        return numpy_nulled(channel, risnet.GaussNewtonNulling()(channel).v).mean()

    assert success(likely) >= 0.6
    assert success(likely // 2) <= 0.3
