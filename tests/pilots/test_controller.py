"""The closed loop."""

import copy
import io
from itertools import islice

import numpy as np
import pytest
import torch
from hypothesis import given

import risnet
from risnet import ClosedLoop, Controller, OpenLoop, Surface
from risnet.scenarios.drift import drifting
from tests.helpers import assert_reflects, draw, seeds
from tests.pilots.loops import drive, frame, share

MODEL = risnet.pretrained("sum_rate")


def test_the_closed_loop_beats_random_patterns():
    channel = draw(4, 36, 16, double=False)
    closed, open_ = (
        share(channel, loop(channel))
        for loop in (ClosedLoop(24, (6, 6)), OpenLoop(risnet.solver("sum_rate"), 24, (6, 6)))
    )
    assert closed > max(0.85, open_ + 0.02)


@pytest.mark.parametrize("shape", [(), (2, 3)])
def test_the_batch_shape_is_that_of_the_measurements(shape):
    channel = draw(2, 8, 6)[torch.arange(torch.Size(shape).numel()).view(shape)]
    controller = Controller(2, 8, 3)
    assert controller.pattern().shape == (8,)
    with pytest.raises(ValueError, match="no solution before"):
        controller.solution()
    for seed in range(5):  # and on into tracking
        drive(controller, channel, 1, seed)
        assert controller.pattern().shape == controller.solution().v.shape == (*shape, 8)
    assert controller.solution().v.dtype == torch.complex128


@pytest.mark.parametrize("seen", [0, 2, 7, 10])
@pytest.mark.parametrize("learned", [False, True])
def test_lost_frames_wrong_shapes_questions_and_saving_change_nothing(seen, learned):
    channel, model = (
        draw(2, 8, 3, double=False),
        risnet.PilotPolicy(2, 8, horizon=9, width=8, steps=2).eval() if learned else None,
    )
    plain = drive(Controller(2, 8, 8, model=model), channel, seen)
    troubled = copy.deepcopy(plain)
    troubled.observe(torch.full((3, 2, 2), torch.nan))
    for wrong in (torch.ones(3, 2, 3), torch.ones(2), *[torch.ones(4, 2, 2)] * bool(seen)):
        with pytest.raises(ValueError, match="must have the shape"):
            troubled.observe(wrong)
    if seen:
        troubled.solution().v.zero_()
    troubled.pattern().zero_()
    torch.save(troubled.state_dict(), file := io.BytesIO())
    restored = Controller(2, 8, 8, model=model)
    restored.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    ends = [drive(controller, channel, 4, seen).solution().v for controller in (plain, troubled, restored)]
    assert torch.equal(ends[0], ends[1])
    assert torch.equal(ends[0], ends[2])


@pytest.mark.parametrize(
    "other",
    [{"frames": 7}, {"objective": "min_rate"}, {"weights": [1, 2]}, {"drift": 0.1}, {"seed": 1}, {"model": MODEL}],
    ids=lambda other: next(iter(other)),
)
def test_the_state_of_another_controller_is_refused(other):
    state = drive(Controller(2, 8, 8), draw(2, 8, 1), 2).state_dict()
    with pytest.raises(ValueError, match=f"other values for .*{next(iter(other))}"):
        Controller(**{"users": 2, "elements": 8, "frames": 8} | other).load_state_dict(state)


@pytest.mark.parametrize("antennas", [None, 2])
@pytest.mark.parametrize("surface", [None, Surface(bits=1)], ids=repr)
def test_the_status_says_which_samples_lack_frames(antennas, surface):
    channel = (risnet.DownlinkScenario(2, 2, 8) if antennas else risnet.Scenario(2, 8)).sample(3, 0)
    controller = Controller(2, 8, 4, power=channel.power, noise=channel.noise, antennas=antennas, surface=surface)
    for seed in range(6):
        measured = frame(channel, controller, seed)
        measured[: 1 + (seed < 3)] = torch.nan
        controller.observe(measured)
    solution = controller.solution()
    assert solution.status[:2].tolist() == [risnet.Status.STALLED, risnet.Status.OUT_OF_ITERATIONS]
    assert_reflects(surface or Surface(), solution)
    assert risnet.rates(channel, solution).isfinite().all()


@pytest.mark.parametrize("lost", [5, 30])
def test_a_sample_that_loses_its_early_frames_does_as_well_as_alone(lost):
    channel = draw(2, 16, 3, power_dbm=40)
    together, alone = (Controller(2, 16, 20, power=10.0) for _ in range(2))
    for seed in range(lost + 22):
        measured = frame(channel, together, seed)
        if seed < lost:
            measured[1] = torch.nan
        else:
            alone.observe(measured[1])
        together.observe(measured)
        if seed == lost + 10:
            together, state = Controller(2, 16, 20, power=10.0), together.state_dict()
            together.load_state_dict(state)
    torch.testing.assert_close(together.solution().v[1], alone.solution().v, atol=1e-3, rtol=0)
    assert share(channel[1], together.solution()[1]) > 0.9
    assert len(together.state_dict()["cohorts"]) == 1


@pytest.mark.parametrize("dense", [True, False])
def test_tracking_keeps_the_size_of_the_direct_links(dense, monkeypatch):
    monkeypatch.setattr("risnet.pilots.control.strategies.fits_densely", lambda *sizes: dense)
    monkeypatch.setattr("risnet.pilots.estimators.kalman.RANK", 24)
    first = draw(2, 8, 8, direct_db=-105, power_dbm=40)
    controller = Controller(2, 8, 24, power=10.0, direct=True, drift=1e-2)
    for seed, channel in enumerate(islice(drifting(first, 1e-2, torch.Generator().manual_seed(0)), 150)):
        drive(controller, channel, 1, seed)
    direct = controller.state_dict()["cohorts"][0]["progress"]["knowledge"]["links"][..., -1] * (1e-13 / 20) ** 0.5
    overlap = torch.vdot(first.direct.flatten(), direct.flatten()).real / first.direct.norm() ** 2
    assert overlap == pytest.approx(1, abs=0.05)


@given(seed=seeds)
def test_any_small_loop_stays_finite(seed):
    rng = np.random.default_rng(seed)
    users, antennas, frames = rng.integers(1, 4, 3).tolist()
    loss, power_dbm = [None, (32.6, 36.7)][seed % 2], rng.uniform(-20, 120)
    link = risnet.DownlinkScenario(users, antennas, 4, direct_loss=loss, power_dbm=power_dbm).sample(2, seed)
    link.rx[0] *= seed % 3 > 0
    shape = [None, (2, 2)][rng.integers(2)]
    for loop in (ClosedLoop(frames**2, shape), OpenLoop(risnet.WMMSE(1), frames**2, shape)):
        assert risnet.rates(link, loop(link)).isfinite().all()


def test_one_sample_may_lose_frames():
    channel, controller = draw(2, 16, 4, power_dbm=40), Controller(2, 16, 24, power=10.0)
    for seed in range(36):
        measured = frame(channel, controller, seed)
        measured[seed % 8 :: 8, 0, 1] = torch.nan
        controller.observe(measured)
    assert share(channel, controller.solution()) > 0.85


@pytest.mark.parametrize(
    "surface",
    [Surface(states=[0.55, 0.58j], fixed={2: 0}), Surface(min_amplitude=0.2, groups=np.arange(12) // 2)],
    ids=repr,
)
def test_every_pattern_is_one_that_the_surface_makes(surface):
    channel, controller = draw(2, 12, 2), Controller(2, 12, 6, surface=surface)
    for seed in range(8):
        assert_reflects(surface, risnet.Solution(controller.pattern(), None, None, state=controller.state()))
        drive(controller, channel, 1, seed)


def test_the_objective_and_the_weights_take_effect():
    channel = draw(3, 12, 8, direct_db=-125, power_dbm=35)

    def rates(**job):
        return risnet.rates(
            channel, drive(Controller(3, 12, 20, power=channel.power, direct=True, **job), channel, 20).solution()
        )

    plain = rates()
    assert rates(objective="min_rate").amin(-1).mean() > 1.3 * plain.amin(-1).mean()
    assert rates(weights=[0.02, 0.02, 1])[:, 2].mean() > 1.3 * plain[:, 2].mean()


def test_tracking_keeps_the_rate_with_a_state_that_does_not_grow():
    controller, sizes = Controller(3, 24, 24, (6, 4), power=10.0, drift=5e-4), []
    channels = drifting(draw(3, 24, 8, double=False, power_dbm=40), 5e-4, torch.Generator().manual_seed(0))
    for seed, channel in enumerate(islice(channels, 200), 1):
        drive(controller, channel, 1, seed)
        if seed == 24:
            frozen = controller.solution()
        if seed in (40, 200):
            sizes.append(
                sum(x.numel() for x in torch.utils._pytree.tree_leaves(controller.state_dict()) if torch.is_tensor(x))
            )
    assert sizes[0] == sizes[1]
    assert share(channel, controller.solution()) > max(0.8, share(channel, frozen) + 0.25)


def test_a_scheme_that_is_given_pilots_never_sees_the_channel():
    class Spy(torch.nn.Module):
        def forward(self, channel):
            seen.append(channel)
            return torch.ones(len(channel), 24)

    channel, seen = draw(), []
    for loop in (OpenLoop(Spy(), 4), ClosedLoop(4, model=Spy())):
        loop(channel)
    assert len(seen) >= 2
    assert all(x.tx is None and not torch.allclose(x.cascaded, channel.cascaded, atol=0, rtol=0.1) for x in seen)


@pytest.mark.parametrize(
    ("name", "closed", "frames", "shape", "least"),
    [
        ("sum_k8_n144", False, 48, None, 0.6),
        ("sum_k8_n144", False, 24, (12, 12), 0.3),
        ("sum_k8_n144", True, 32, (12, 12), 0.7),
        ("factory_k8", True, 64, None, 0.9),
    ],
)
def test_reference_shares(reference, name, closed, frames, shape, least):
    channel = reference(name)[:12]
    loop = ClosedLoop(frames, shape) if closed else OpenLoop(risnet.solver("sum_rate", "fast"), frames, shape)
    assert share(channel, loop(channel)) > least
