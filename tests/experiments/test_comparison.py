"""Comparing schemes from Python."""

import numpy as np
import pytest
import torch

import risnet
from risnet import Pipeline
from tests.helpers import draw, numpy_rates


class Spy(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.phase, self.seen = torch.nn.Parameter(torch.zeros(24)), []

    def forward(self, channel):
        self.seen.append(channel)
        return (1j * self.phase).exp()


def test_compare_takes_stages_modules_and_functions():
    channel, spy = draw(), Spy()
    table = risnet.compare({"ap": Pipeline(risnet.MomentumAP()), "flat": spy, "f": risnet.null_interference}, channel)
    assert [row["nulled_fraction"] for row in table] == [1, 0, 1]
    assert table[1]["sum_rate"] == pytest.approx(numpy_rates(channel, np.ones(24)).sum(-1).mean())
    assert str(table).splitlines()[3].startswith("| flat ")
    assert spy.training
