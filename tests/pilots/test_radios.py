"""Powers, unlocked oscillators, unknown levels and spoilt frames."""

import io
from itertools import islice

import numpy as np
import pytest
import torch

import risnet
from risnet import ClosedLoop, Controller, Surface
from risnet.scenarios.drift import drifting
from tests.helpers import assert_reflects, draw, read_npz
from tests.pilots.loops import control, db_from_the_best, patterns, rayleigh_link, share

pytestmark = pytest.mark.filterwarnings("error::risnet.MisfitWarning")
ONE_BIT = Surface(bits=1)


def whole_db(reading, number):
    return (reading + 37).round()


def test_each_feedback_reports_the_same_noisy_gains():
    channel, v = draw(3, 8, 2), patterns(200, 8)
    gain, unlocked, power, db = (
        risnet.measure(channel, v, 0, feedback=kind).numpy() for kind in ("gain", "unlocked", "power", "power_db")
    )
    np.testing.assert_allclose(power, np.abs(gain) ** 2)
    np.testing.assert_allclose(db, 10 * np.log10(power))
    turns = unlocked / gain
    np.testing.assert_allclose(np.abs(turns), 1)
    np.testing.assert_allclose(turns * turns[..., :1, :1], turns[..., :1] * turns[..., :1, :])  # a phase at each end
    assert np.abs(turns.mean(1)).max() < 0.3


def test_a_base_stations_antennas_share_one_phase_and_need_more_than_powers():
    link, v = risnet.DownlinkScenario(2, 3, 8).sample(2, 0, torch.complex128), patterns(5, 8)
    turns = risnet.measure(link, v, 0, feedback="unlocked") / risnet.measure(link, v, 0)
    torch.testing.assert_close(turns, turns[..., :1].expand_as(turns))
    with pytest.raises(ValueError, match="not enough for a precoder"):
        Controller(2, 8, 5, antennas=3, feedback="power_db")


def test_a_downlink_is_controlled_with_unlocked_oscillators():
    link = risnet.DownlinkScenario(2, 4, 16, power_dbm=45, direct_loss=None).sample(6, 0)
    assert share(link, ClosedLoop(48, (4, 4), feedback="unlocked")(link)) > 0.9


@pytest.mark.parametrize(("direct", "least"), [(False, -1.5), (True, -0.6)])
def test_one_link_from_whole_db(direct, least):
    channel = rayleigh_link(12, 64, direct)
    solution = control(channel, 128, "power_db", whole_db, noise=None, surface=ONE_BIT).solution()
    assert least < db_from_the_best(channel, solution.v) <= 1e-4


@pytest.mark.parametrize(("feedback", "frames"), [("unlocked", 72), ("power", 108)])
@pytest.mark.full
def test_four_pairs_without_phases(feedback, frames):
    channel = draw(4, 36, 6, double=False)
    assert share(channel, control(channel, frames, feedback, shape=(6, 6)).solution()) > 0.85


def bursts(reading, number):
    return reading + (number in (7, 35)) * 30j * reading.abs().mean((-2, -1), keepdim=True)


@pytest.mark.parametrize(
    ("spoil", "site", "settings"),
    [
        (bursts, {}, {}),
        (lambda reading, number: reading * (number % 13 != 12), {}, {}),
        (lambda reading, number: 3e7 * reading, {}, {"noise": None}),
        (lambda reading, number: reading, {"direct_db": -95}, {}),
    ],
    ids=["bursts", "zeros", "another unit", "undeclared direct links"],
)
def test_spoilt_frames_do_no_harm(spoil, site, settings):
    channel = draw(2, 64, 8, double=False, **site)
    assert share(channel, control(channel, 48, spoil=spoil, shape=(8, 8), **settings).solution()) > 0.92


@pytest.mark.parametrize("direct_db", [None, -105])
def test_the_noise_and_the_direct_links_are_inferred(direct_db):
    channel, v = draw(2, 16, 6, direct_db=direct_db, power_dbm=40), patterns(96, 16)
    estimate = risnet.estimate_channel(v, 1e5 * risnet.measure(channel, v, 0), channel.power, noise=None)
    assert (estimate.noise / channel.noise).median() == pytest.approx(1e10, rel=0.25)
    errors = estimate.direct_or_zero() / 1e5 - channel.direct_or_zero()
    assert errors.norm() < (1e-12 if direct_db is None else 0.05 * channel.direct.norm())


@pytest.mark.parametrize(
    ("feedback", "change"), [("power", lambda x: 1e9 * x), ("power_db", lambda x: x + 130)], ids=["mW", "offset"]
)
def test_the_unit_of_the_powers_does_not_matter(feedback, change):
    channel, v = rayleigh_link(4, 16, True).to(torch.complex128), patterns(96, 16)
    readings = risnet.measure(channel, v, 0, feedback=feedback)[..., 0, 0]
    readings[:, 5], readings[:, 20] = torch.nan, readings.amax(1) * 1000 if feedback == "power" else 0
    for given in (readings, change(readings)):
        estimate = risnet.estimate_channel(v, given, noise=None, feedback=feedback)
        assert db_from_the_best(channel, risnet.maximize_sum_rate(estimate, bits=1).v) > -0.3


def test_whole_numbers_are_the_states_of_a_surface():
    channel, surface = draw(2, 8, 2, power_dbm=40), Surface(states=[0.9, 0.7j, -0.8])
    states = np.random.default_rng(0).integers(0, 3, (30, 8))
    v = surface.states[states]
    measured = risnet.measure(channel, v, 0)
    by_state, by_value = (risnet.estimate_channel(x, measured, 10.0, surface=surface) for x in (states, v))
    torch.testing.assert_close(by_state.cascaded, by_value.cascaded)
    with pytest.raises(ValueError, match="has the state 3"):
        risnet.estimate_channel(states + 1, measured, surface=surface)


@pytest.mark.parametrize(("users", "feedback"), [(1, "power_db"), (2, "power"), (2, "unlocked")])
@pytest.mark.parametrize("seen", [9, 30])
def test_a_loop_without_phases_resumes_exactly(users, feedback, seen):
    channel = draw(users, 12, 1, double=False, power_dbm=45)[0]
    surface = Surface(states=[0.6, -0.7j], fixed={3: 0}, groups=np.arange(12) // 2)
    settings = {"noise": None, "feedback": feedback, "surface": surface, "drift": 1e-5}
    plain, restored = (Controller(users, 12, 24, **settings) for _ in range(2))
    for seed in range(seen + 6):
        if seed == seen:
            torch.save(plain.state_dict(), file := io.BytesIO())
            restored.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        for controller in (plain, restored)[: 1 + (seed >= seen)]:
            reading = risnet.measure(channel, controller.pattern(), seed, feedback=feedback)
            controller.observe(float(reading) if users == 1 else reading)
    assert torch.equal(plain.solution().v, restored.solution().v)
    assert_reflects(surface, plain.solution())


def test_powers_track_a_moving_link():
    channels = drifting(draw(1, 16, 8, double=False, fading="rayleigh"), 2e-3, rng := torch.Generator().manual_seed(0))
    controller = Controller(1, 16, 48, power=1e3, noise=None, feedback="power_db", drift=2e-3, surface=ONE_BIT)
    for number, channel in enumerate(islice(channels, 400)):
        controller.observe(risnet.measure(channel, controller.pattern().unsqueeze(-2), rng, 1e3, "power_db")[:, 0])
        if number == 48:
            frozen = controller.solution()
    assert db_from_the_best(channel, controller.solution().v) > max(-2, db_from_the_best(channel, frozen.v) + 2)


@pytest.mark.parametrize(
    ("feedback", "reading", "message"),
    [("power", -61.0, "use feedback='power_db'"), ("power_db", 1j, "takes real powers"), ("rssi", 1.0, "feedback")],
)
def test_readings_of_another_kind_are_refused(feedback, reading, message):
    with pytest.raises(ValueError, match=message):
        Controller(1, 8, 8, feedback=feedback).observe(reading)


@pytest.mark.filterwarnings("ignore::risnet.MisfitWarning")
@pytest.mark.parametrize(("count", "least"), [(96, -2.2), (192, -1.1)])
@pytest.mark.full
def test_the_measured_beams(reference_dir, count, least):
    data, rng = read_npz(reference_dir / "measured_beams.npz"), np.random.default_rng(0)
    beams, powers = data["states"][data["state"]], data["power_dbm"]
    seen = np.stack([rng.permutation(len(beams))[:count] for _ in powers])
    readings = np.take_along_axis(powers, seen, 1)
    estimate = risnet.estimate_channel(beams[seen], readings, noise=None, shape=(10, 10), feedback="power_db")
    predicted = estimate.cascaded[:, 0, 0].numpy() @ beams.T + estimate.direct_or_zero()[:, 0].numpy()
    assert np.mean(powers[np.arange(len(powers)), np.abs(predicted).argmax(1)] - powers.max(1)) > least
