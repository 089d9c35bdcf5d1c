"""Every cell of the manual's table of what combines with what."""

import re

import numpy as np
import pytest
import torch

import risnet
from risnet import Surface
from tests.helpers import ROOT, assert_reflects, draw

SYSTEMS = {
    "pairs": draw(2, 16, 2, power_dbm=40, direct_db=-125),
    "downlink": risnet.DownlinkScenario(2, 3, 16, power_dbm=45).sample(2, 0, torch.complex128),
}
HARDWARE = {
    "ideal": None,
    "groups, stuck elements": Surface(groups=np.arange(16) % 12, fixed={5: 0.5j}),
    "amplitude model": Surface(min_amplitude=0.3),
    "bits, states": Surface(states=[0.9, 0.6j, -0.7]),
}
KNOWLEDGE = ["exact", "csi_error", "estimate", "Controller"]
OBJECTIVES = ["nulling", "sum_rate", "min_rate"]

PAGE = (
    (ROOT / "docs" / "reference" / "stages.md").read_text(encoding="utf-8").partition("## What combines with what")[2]
)
ROWS = [
    [cell.strip(" `") for cell in line.split("|")[1:-1]]
    for line in re.findall(r"^\|.*", PAGE.partition("\n## ")[0], re.M)
]
CELLS = [
    (system, objective, hardware, knowledge, cell)
    for systems, objectives, kind, *cells in ROWS[2:]
    for system in re.findall("|".join(SYSTEMS), systems)
    for objective in re.findall("|".join(OBJECTIVES), objectives.replace(" rate", "_rate").replace("minimum", "min"))
    for hardware in (HARDWARE if kind == "any" else [kind])
    for knowledge, cell in zip(KNOWLEDGE, cells, strict=True)
]


def test_the_table_is_whole():
    assert len({cell[:4] for cell in CELLS}) == len(CELLS) == 2 * 3 * 4 * 4


def solve(channel, objective, surface, knowledge):
    if knowledge == "Controller":
        return risnet.ClosedLoop(12, objective=objective, surface=surface)(channel)
    if knowledge == "csi_error":
        return risnet.solver(objective, "fast", csi_error=0.01, surface=surface)(risnet.with_csi_error(channel, 0.01))
    stage = risnet.solver(objective, "fast", surface=surface)
    return (stage if knowledge == "exact" else risnet.OpenLoop(stage, 24, surface=surface))(channel)


@pytest.mark.parametrize(("system", "objective", "hardware", "knowledge", "cell"), CELLS)
def test_every_cell(system, objective, hardware, knowledge, cell):
    channel, surface = SYSTEMS[system], HARDWARE[hardware]
    if cell == "no":
        with pytest.raises(ValueError, match=r"a null survives neither|serves pairs only|objective must be one of"):
            solve(channel, objective, surface, knowledge)
        return
    solution, chance = (
        solve(channel, objective, surface, knowledge),
        risnet.OnSurface(risnet.RandomInit(), surface or Surface())(channel),
    )
    assert_reflects(surface or Surface(), solution)
    metric = risnet.min_rate if objective == "min_rate" else risnet.sum_rate
    assert metric(channel, solution).mean() > metric(channel, chance).mean()
