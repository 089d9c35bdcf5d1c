"""Plots of an answer."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import risnet
from tests.helpers import draw, numpy_powers


def test_plots_draw_the_answer_on_the_given_axes():
    channel = draw(elements=(6, 4))
    solution, axes = risnet.MomentumAP()(channel, history=True), Figure().subplots(1, 3)
    assert risnet.plot.gains(channel, solution, ax=axes[0]) is axes[0]
    signal = numpy_powers(channel, solution.v)[0][0]
    np.testing.assert_allclose(axes[0].images[0].get_array().diagonal(), 10 * np.log10(signal / 1e-13))
    drawn = risnet.plot.phases(solution, shape=(6, 4), ax=axes[1]).images[0].get_array()
    np.testing.assert_allclose(drawn.ravel(), solution.phase[0])
    curve = risnet.plot.convergence(solution, metric="max_isr_db", ax=axes[2]).lines[0].get_ydata()
    assert curve[-1] < -60 < curve[0]
    with pytest.raises(ValueError, match="history=True"):
        risnet.plot.convergence(risnet.EigenInit()(channel))
