"""Logs of greedy searches, and readings that tell nothing."""

import warnings

import numpy as np
import pytest
import torch

import risnet
from risnet import MisfitWarning, Status, Surface
from risnet.experiments.recorded import RecordedPilots
from risnet.pilots.control.problem import ControlProblem
from tests.helpers import draw
from tests.pilots.loops import control, db_from_the_best, patterns, rayleigh_link

ONE_BIT, GRID = Surface(bits=1), np.arange(64).reshape(8, 8)
MOVES = {"elements": GRID.reshape(64, 1), "columns": GRID.T, "both": [*GRID.T, *GRID], "halves": GRID.reshape(16, 4)}


def greedy_log(link, moves, passes, jitter, rng):
    """The states, their gains, and the states at which the search ends."""
    paths, direct = link.cascaded[0, 0].numpy(), link.direct_or_zero().item()
    rows, gains, kept = [], [], None
    for move in [[], *list(moves) * passes]:
        states = np.zeros(64, int) if kept is None else rows[kept].copy()
        states[move] ^= 1
        rows.append(states)
        gains.append((direct + paths @ (1 - 2 * states)) * (1 + jitter / 8.7 * complex(*rng.standard_normal(2))))
        kept = len(rows) - 1 if kept is None or abs(gains[-1]) > abs(gains[kept]) else kept
    return np.array(rows), np.array(gains), rows[kept]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("feedback", ["power_db", "gain"])
@pytest.mark.parametrize(
    ("moves", "passes", "jitter", "shape", "least"),
    [
        ("elements", 1, 0.05, None, -0.2),
        ("elements", 1, 0.05, (8, 8), -0.2),
        ("columns", 1, 0.1, (8, 8), -0.2),
        ("both", 1, 0.1, None, -0.2),
        ("halves", 2, 0.1, (8, 8), -0.2),
        ("elements", 2, 0.7, None, 0.5),  # noise misleads the search, and the fit sees through it
    ],
)
def test_the_answer_is_no_worse_than_the_search(tmp_path, moves, passes, jitter, shape, least, feedback):
    links = torch.cat([draw(1, 64, 12, double=False, direct_db=-112), rayleigh_link(12, 64)]).with_levels(noise=1e-9)
    rng = np.random.default_rng(0)
    states, gains, ends = map(
        np.array, zip(*(greedy_log(x, MOVES[moves], passes, jitter, rng) for x in links), strict=True)
    )
    np.savez(tmp_path / "a.npz", patterns=states, measured=gains if feedback == "gain" else 20 * np.log10(abs(gains)))
    source = RecordedPilots(str(tmp_path / "a.npz"), shape=shape, feedback=feedback, surface=ONE_BIT)
    answer = risnet.maximize_sum_rate(source.channel, surface=ONE_BIT)
    answer = source.checked(answer, ControlProblem("sum_rate", None, ONE_BIT, 0))
    assert db_from_the_best(links, answer.v) - db_from_the_best(links, 1 - 2 * ends) > least
    np.testing.assert_allclose(answer.v, 1 - 2 * answer.state, atol=1e-6)
    if moves != "elements":  # most elements were never told apart
        assert source.verdict.predicted.mean() < 0.5


def test_the_command_answers_with_the_best_measured_pattern_and_says_so(command, tmp_path, capsys):
    link = draw(1, 64, 1, double=False, direct_db=-112)[0]
    states, gains, end = greedy_log(link, MOVES["columns"], 1, 0.0, np.random.default_rng(0))
    rows = [
        f"0x{int(''.join(map(str, x)), 2):016X},{20 * np.log10(abs(y)):.2f}" for x, y in zip(states, gains, strict=True)
    ]
    (tmp_path / "log.csv").write_text("\n".join(["pattern,power (dB)", *rows]))
    run = command("solve", "data=pilots", "data.path=log.csv", "data.shape=[8,8]", "surface.bits=1", "format=hex")
    assert f"{int((run / 'solution.hex').read_text(), 16):064b}" == "".join(map(str, end))
    assert "the best that was measured" in capsys.readouterr().err


def test_an_estimate_moves_stripes_as_one_and_warns():
    link = rayleigh_link(1, 64, direct=True)[0]
    states, gains, _ = greedy_log(link, MOVES["columns"], 2, 0.05, np.random.default_rng(0))
    with pytest.warns(UserWarning, match="does not determine the channel"):
        estimate = risnet.estimate_channel(states, abs(gains) ** 2, noise=None, feedback="power", surface=ONE_BIT)
    grid = estimate.cascaded.view(8, 8)
    torch.testing.assert_close(grid, grid[:1].expand(8, 8), atol=1e-6 * grid.abs().max(), rtol=0)


def test_random_patterns_on_a_grouped_surface_are_no_search():
    link, surface = rayleigh_link(1, 64, direct=True)[0], Surface(bits=1, groups=GRID.ravel() // 4)
    states = np.random.default_rng(0).integers(0, 2, (96, 16)).repeat(4, 1)
    readings = risnet.measure(link, 1 - 2.0 * states, 0, feedback="power")
    with warnings.catch_warnings(action="error"):
        risnet.estimate_channel(states, readings, noise=None, feedback="power", surface=surface)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (
            lambda reading, number: torch.randn(reading.shape, generator=torch.manual_seed(number)).round() - 60,
            "depend",
        ),
        (lambda reading, number: torch.full_like(reading, -60), "stuck"),
    ],
)
def test_the_manuals_controller_warns_of_readings_that_tell_nothing(spoil, cause):
    settings = {"shape": (8, 8), "surface": ONE_BIT, "noise": None}
    with pytest.warns(MisfitWarning, match=f"6 of 6 samples.*{cause}"):
        solution = control(draw(1, 64, 6, double=False), 48, "power_db", spoil, **settings).solution()
    assert (solution.status == Status.MISFIT).all()
    assert (solution.predicted == 0).all()


@pytest.mark.parametrize("feedback", ["power_db", "gain", "unlocked"])
@pytest.mark.parametrize(("frames", "message"), [(24, "too few frames to tell"), (200, "less than their noise")])
def test_a_log_of_jitter_is_warned_of(feedback, frames, message):
    jitter = np.random.default_rng(0).standard_normal((4, frames, 2))
    readings = jitter[..., 0] - 60 if feedback == "power_db" else 1 + 0.1 * jitter.view(complex)[..., 0]
    with pytest.warns(MisfitWarning, match=message):
        risnet.estimate_channel(patterns(frames, 36), readings, noise=None, shape=(6, 6), feedback=feedback)


@pytest.mark.parametrize("direct", [False, True])
def test_doubled_db_values_are_warned_of(direct):
    link, v = rayleigh_link(1, 16, direct).with_levels(noise=1e-11), patterns(128, 16)
    link = link.with_paths(link.cascaded, None if link.direct is None else link.direct / 3)
    readings = risnet.measure(link, v, 0, feedback="power_db")
    with warnings.catch_warnings(action="error"):
        risnet.estimate_channel(v, readings, noise=None, feedback="power_db")
    with pytest.warns(MisfitWarning, match="seem doubled"):
        risnet.estimate_channel(v, 2 * readings, noise=None, feedback="power_db")


@pytest.mark.filterwarnings("ignore::risnet.MisfitWarning")
@pytest.mark.parametrize("surface", [None, ONE_BIT])
@pytest.mark.parametrize("budget", [3, 8, 48])
def test_a_few_readings_give_the_best_pattern_so_far(budget, surface):
    link, best = draw(1, 64, 16), torch.zeros(16, dtype=torch.float64)
    controller = risnet.Controller(1, 64, budget, (8, 8), noise=None, surface=surface, feedback="power")
    for _ in range(8):
        controller.observe(power := risnet.gains(link, controller.pattern()).abs().flatten() ** 2)
        best = torch.maximum(best, power)
        assert (risnet.gains(link, controller.solution()).abs().flatten() ** 2 >= best * (1 - 1e-5)).all()


def test_a_large_record_of_powers_is_estimated_as_well_as_a_small_one(monkeypatch):
    channel, v = draw(2, 16, 4, direct_db=-115, power_dbm=45), patterns(200, 16)
    readings, shares = risnet.measure(channel, v, 0, feedback="power"), []
    readings[:, 7] = torch.nan
    for work in (2**28, 0):
        monkeypatch.setattr("risnet.pilots.estimators.phaseless.readings.MOST_EXACT_WORK", work)
        estimate = risnet.estimate_channel(v, readings, channel.power, feedback="power")
        shares.append(risnet.sum_rate(channel, risnet.maximize_sum_rate(estimate)).mean())
    assert shares[1] > 0.98 * shares[0] > 0.9 * risnet.sum_rate(channel, risnet.maximize_sum_rate(channel)).mean()


@pytest.mark.filterwarnings("error")
def test_independent_random_stripes_are_no_search():
    rng, channel = np.random.default_rng(0), risnet.Scenario(1, (16, 16), direct_db=-110).sample(1, 0)[0]
    states = np.tile(rng.integers(2, size=(400, 16)), 16)  # each column of the panel moves as one
    powers = np.abs((1 - 2 * states) @ channel.cascaded.numpy()[0, 0] + channel.direct.numpy()[0, 0]) ** 2
    readings = 10 * np.log10(powers[:200]) + 0.1 * rng.normal(size=200)
    how = {"surface": risnet.Surface(bits=1), "feedback": "power_db", "noise": None, "shape": (16, 16)}
    estimate = risnet.estimate_channel(states[:200], readings, **how)
    direct = estimate.direct_or_zero().numpy()[0, 0]
    predicted = np.abs((1 - 2 * states[200:]) @ estimate.cascaded.numpy()[0, 0] + direct) ** 2
    assert np.var(predicted - powers[200:]) < 0.1 * np.var(powers[200:])
