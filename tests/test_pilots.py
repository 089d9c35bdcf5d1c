"""From pilots to phases."""

import copy
import io
from itertools import islice

import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given

import risnet
from risnet import ClosedLoop, Controller, OpenLoop, Surface
from risnet.experiments.tracking import drifting
from tests.support import QUICK, assert_reflects, draw, events, numpy_rates, read_csv, seeds, weights

SITE = {
    "users": 3,
    "antennas": 8,
    "elements": 100,
    "direct": True,
    "power": 0.1,
    "pilot_power": 1.0,
    "noise": 10**-11.5,
}
MODEL = risnet.pretrained("sum_rate")


def patterns(frames, elements, seed=0):
    return torch.from_numpy(np.exp(2j * np.pi * np.random.default_rng(seed).random((frames, elements))))


def frame(channel, controller, seed):
    return risnet.measure(channel, controller.pattern().unsqueeze(-2), seed)[..., 0, :, :]


def drive(controller, channel, frames, first=0):
    for seed in range(first, first + frames):
        controller.observe(frame(channel, controller, seed))
    return controller


def share(channel, solution, known=None):
    known = risnet.maximize_sum_rate(channel) if known is None else known
    return (risnet.sum_rate(channel, solution).mean() / risnet.sum_rate(channel, known).mean()).item()


def test_a_frame_is_the_gains_with_the_stated_error():
    channel, v = draw(2, 6, 3, direct_db=-120).with_levels(power=[1, 4], noise=[1e-13, 3e-13]), patterns(4000, 6)
    exact = np.einsum("bkn,fn,bjn->bfkj", channel.rx, v, channel.tx) + channel.direct.numpy()[:, None]
    for pilot_power, sent in ((None, [1, 4]), (0.5, [0.5, 0.5])):
        errors = risnet.measure(channel, v, 0, pilot_power).numpy() - exact
        np.testing.assert_allclose(
            (abs(errors) ** 2).mean((0, 1)), np.outer([1e-13, 3e-13], 0.5 / np.array(sent)), rtol=0.05
        )


@given(seed=seeds)
def test_least_squares_is_numpys(seed):
    channel, v = draw(2, 6, 1, seed)[0], patterns(3 + seed % 8, 6, seed)
    measured = risnet.measure(channel, v, seed)
    expected = np.linalg.lstsq(v.numpy(), measured.flatten(1).numpy())[0].T.reshape(2, 2, 6)
    np.testing.assert_allclose(
        risnet.estimate_channel(v, measured, method="least_squares").cascaded, expected, rtol=1e-5
    )


@pytest.mark.parametrize(
    ("method", "frames", "settings"),
    [
        ("bilinear", 28, {}),
        ("bilinear", 20, {"shape": (6, 6)}),
        ("bilinear", 30, {"direct": True}),
        ("lmmse", 28, {}),
        ("least_squares", 60, {}),
    ],
)
def test_the_uncertainty_is_about_right(method, frames, settings):
    channel, v, fresh = (
        draw(4, 36, 24, direct_db=-115 if "direct" in settings else None),
        patterns(frames, 36),
        patterns(32, 36, 1),
    )
    estimate = risnet.estimate_channel(v, risnet.measure(channel, v, 0), method=method, **settings)
    errors = torch.stack([risnet.gains(estimate, x) - risnet.gains(channel, x) for x in fresh]).abs().square().mean(0)
    assert 0.6 < (errors / estimate.uncertainty).mean((1, 2)).median() < 1.7


def test_structure_helps_and_so_does_counting_the_uncertainty():
    channel, v = draw(4, 36, 24, power_dbm=40), patterns(20, 36)
    measured = risnet.measure(channel, v, 0)
    linear, bilinear, shaped = (
        risnet.estimate_channel(v, measured, 10.0, **settings)
        for settings in ({"method": "lmmse"}, {}, {"shape": (6, 6)})
    )
    shares = [
        share(channel, risnet.maximize_sum_rate(x, "fast"))
        for x in (linear.with_uncertainty(None), linear, bilinear, shaped)
    ]
    assert shares == sorted(shares)
    assert shares[-1] > 1.5 * shares[1]


def test_a_weak_downlinks_estimate_does_not_run_away():
    link, v = risnet.DownlinkScenario().sample(16, 0), patterns(20, 100)
    estimate = risnet.estimate_channel(v, risnet.measure(link, v, 0, 1.0), link.power, link.noise, (10, 10), True, 1.0)
    assert share(link, risnet.maximize_sum_rate(estimate)) > 0.85


def test_a_sites_covariance_helps():
    scenario = risnet.DownlinkScenario(2, 2, 16, power_dbm=45)
    link, v = scenario.sample(32, 0), patterns(4, 16)
    known = {"power": link.power, "noise": link.noise, "direct": True, "downlink": True, "method": "lmmse"}
    plain, informed = (
        risnet.estimate_channel(v, risnet.measure(link, v, 0), **known, site=s)
        for s in (None, scenario.sample(1000, 1))
    )
    errors = [
        (x.cascaded - link.cascaded).abs().square().sum(-1) + (x.direct - link.direct).abs().square()
        for x in (plain, informed)
    ]
    assert errors[1].mean() < 0.8 * errors[0].mean()
    assert 0.7 < errors[1].mean() / informed.uncertainty.mean() < 1.4


def test_an_estimate_skips_lost_frames_and_keeps_its_uncertainty_in_a_file(tmp_path):
    channel, v = draw(2, 8, 2), patterns(9, 8)
    measured = risnet.measure(channel, v, 0)
    measured[:, 0, 0, 0] = torch.nan
    estimate = risnet.estimate_channel(v, measured, method="lmmse")
    torch.testing.assert_close(
        estimate.cascaded, risnet.estimate_channel(v[1:], measured[:, 1:], method="lmmse").cascaded, atol=0, rtol=1e-6
    )
    risnet.save_channel(estimate, tmp_path / "a.mat")
    assert torch.equal(risnet.load_channel(tmp_path / "a.mat").uncertainty, estimate.uncertainty)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"patterns": patterns(5, 8)}, "patterns must be"),
        ({"shape": (3, 3)}, "multiply to N = 8"),
        ({"method": "best"}, "method must be"),
        ({"measured": torch.full((4, 2, 2), torch.nan)}, "every frame is lost"),
        ({"power": 0}, "must be positive"),
    ],
)
def test_an_estimates_mistakes_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        risnet.estimate_channel(**{"patterns": patterns(4, 8), "measured": torch.ones(4, 2, 2)} | change)


@pytest.mark.parametrize("method", ["lmmse", "least_squares"])
def test_the_per_link_baselines_do_well_from_n_frames(method):
    channel = draw(3, 24, 16, power_dbm=40, direct_db=-125)
    assert share(channel, OpenLoop(risnet.solver("sum_rate"), 25, method=method)(channel)) > 0.85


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
    monkeypatch.setattr("risnet.pilots.strategies.fits_densely", lambda *sizes: dense)
    monkeypatch.setattr("risnet.pilots.kalman.RANK", 24)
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
    assert share(channel, controller.solution()) > max(0.7, share(channel, frozen) + 0.25)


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


@pytest.mark.parametrize(("frames", "least"), [(2, 4.3), (5, 5.0), (10, 5.25), (40, 5.35)])
def test_the_released_policy(frames, least):
    link = risnet.DownlinkScenario().sample(500 if frames < 10 else 200, 123)
    controller = Controller(frames=frames, model=risnet.pretrained("downlink_pilots"), **SITE)
    for seed in range(frames):
        controller.observe(risnet.measure(link, controller.pattern().unsqueeze(-2), seed, 1.0)[:, 0])
    assert risnet.sum_rate(link, controller.solution()).mean() > least


@pytest.mark.parametrize(("change", "message"), [({"users": 4}, "belongs to a site"), ({"frames": 41}, "at most 40")])
def test_the_released_policy_refuses_other_sizes(change, message):
    with pytest.raises(ValueError, match=message):
        Controller(**SITE | {"frames": 5, "model": risnet.pretrained("downlink_pilots")} | change)


def test_every_part_of_a_policy_gets_a_gradient():
    link = risnet.DownlinkScenario(2, 2, 9, power_dbm=40).sample(8, 0)
    policy = risnet.PilotPolicy(2, 9, 2, horizon=3, width=8, steps=2, least_frames=3)
    risnet.sum_rate(link, ClosedLoop(3, model=policy)(link)).mean().backward()
    assert policy.free.grad[0, 0].any()  # the first pattern, which all samples share
    assert all(p.grad.isfinite().all() and p.grad.any() for p in (policy.beam, *policy.filter.parameters()))


def test_a_policy_trains_on_a_file_and_is_compared_from_its_checkpoint(command, tmp_path):
    risnet.save_channel(risnet.DownlinkScenario(2, 2, 9, power_dbm=40).sample(40, 0), tmp_path / "site.npz")
    data = ["data=file", "data.path=site.npz", "data.frames=2"]
    sizes = ["model.policy.users=2", "model.policy.antennas=2", "model.policy.elements=[3,3]", "model.policy.width=8"]
    short = ["trainer.max_epochs=1", "steps_per_epoch=2", "batch_size=4", "trainer.enable_progress_bar=false"]
    run = command("train", "experiment=downlink_pilots", *data, *sizes, *short, "scheme=[]", "model.policy.horizon=4")
    assert weights(run / "model.pt")["stages.0.clocks"].any()
    rows = read_csv(command("compare", *data, f"checkpoint={run / 'model.pt'}", "scheme=[site_lmmse]") / "results.csv")
    assert [row["scheme"] for row in rows] == ["site_lmmse", "checkpoint", "known_channel", "no_surface"]
    with pytest.raises(SystemExit, match=r"needs data\.frames"):
        command("compare", *data[:2], f"checkpoint={run / 'model.pt'}")


def test_data_frames_holds_every_scheme_to_pilots(command):
    small = ["data.users=3", "data.elements=25", "data.samples=8", "scheme=[sum_rate_fast]"]
    few, many, known = (
        float(read_csv(command("compare", *small, f"data.frames={frames}") / "results.csv")[0]["sum_rate"])
        for frames in (3, 60, "null")
    )
    assert few < 0.7 * many < 0.7 * known


@pytest.mark.parametrize("name", ["solve", "compare", "train"])
def test_bits_and_surface_bits_mean_the_same(command, name):
    keys = ["data.users=2", "data.elements=12", "data.samples=4", "data.frames=8"]
    keys += {"solve": ["format=csv"], "compare": ["scheme=[sum_rate_fast,closed_loop]"], "train": QUICK}[name]
    runs = [command(name, *keys, key) for key in ("bits=1", "surface.bits=1")]
    file, column = ("solution.csv", "rate_0") if name == "solve" else ("results.csv", "sum_rate")
    short, long = ([float(row[column]) for row in read_csv(run / file)] for run in runs)
    assert short == pytest.approx(long, rel=1e-3)


def test_a_scheme_on_a_grid_also_measures_on_it(command):
    keys = ["data.users=2", "data.elements=12", "data.samples=4", "data.frames=8", "scheme=[discrete_balanced]"]
    short, long = (read_csv(command("compare", *keys, key) / "results.csv")[0] for key in ("bits=1", "surface.bits=1"))
    assert short["sum_rate"] == long["sum_rate"]


@pytest.mark.with_plots
def test_a_run_with_pilots_shows_its_frames_and_its_bounds(command, capsys):
    run = command("train", *QUICK, "data.frames=12", "data.direct_db=-120")
    rows = {row["scheme"]: row for row in read_csv(run / "results.csv")}
    assert [(name, row["frames"]) for name, row in rows.items()][-3:] == [
        ("eigen_ap", "12"),
        ("known_channel", ""),
        ("no_surface", ""),
    ]
    assert float(rows["known_channel"]["sum_rate"]) > float(rows["model"]["sum_rate"])
    assert "| frames |" in capsys.readouterr().out
    curve = events(run, "model").Scalars("convergence/sum_rate")
    assert [point.step for point in curve] == [2, 4, 6, 8, 10, 12]
    assert curve[-1].value > curve[0].value
    assert list(read_csv(run / "learning.csv")[0]) == ["step", "model", "eigen_ap", "known_channel", "no_surface"]
    assert all(events(run, name).Scalars("Learning/sum_rate") for name in ("known_channel", "no_surface"))


def test_recorded_pilots_are_solved_from_a_file(command, tmp_path):
    channel, v = draw(2, 16, 1, power_dbm=40)[0], patterns(40, 16)
    scipy.io.savemat(
        tmp_path / "a.mat", {"V": v.numpy().T, "Y": risnet.measure(channel, v, 0).numpy().transpose(1, 2, 0)}
    )
    keys = ["data=pilots", "data.path=a.mat", "data.patterns=V", "data.measured=Y", "data.power_dbm=40"]
    with pytest.raises(SystemExit, match=r"needs data\.axes"):
        command("solve", *keys)
    run = command("solve", *keys, "data.axes={patterns: element frame, measured: receiver sender frame}")
    found = numpy_rates(channel, np.load(run / "solution.npz")["v"]).sum()
    assert found > 0.9 * risnet.sum_rate(channel, risnet.maximize_sum_rate(channel))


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
