"""Programs and files of earlier releases."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import risnet
from tests.helpers import ROOT, assert_reflects, assert_unit_modulus, numpy_downlink_rates, numpy_rates, read_npz


@pytest.mark.parametrize("extension", ["npz", "mat", "h5", "pt"])
def test_files_of_format_version_1_still_open(extension):
    stored = ROOT / "tests" / "stored"
    channel = risnet.load_channel(stored / f"channels_v1.{extension}")
    with np.load(stored / "solution_v1.npz") as solution:
        np.testing.assert_allclose(numpy_rates(channel, solution["v"]), solution["rates"], atol=1e-4)
        for model in ("model_v1.pt", "checkpoint_v1.ckpt"):
            answer = risnet.load_model(stored / model)(channel)
            np.testing.assert_allclose(risnet.rates(channel, answer.v), solution["rates"], atol=1e-3)


def test_the_imports_and_class_paths_of_the_first_release_still_work(tmp_path):
    from risnet.solvers.driver import Iterate, IterativeSolver
    from risnet.solvers.objectives import rate_slopes, score

    from risnet.solvers.nulling.alternating_projection import AlternatingProjection
    from risnet.support.phasors import retraction, tangent

    for name in (AlternatingProjection, Iterate, IterativeSolver, rate_slopes, score, retraction, tangent):
        assert name is getattr(risnet, name.__name__)
    path = "risnet.solvers.riemannian_cg.RiemannianCG"
    entry = {"format_version": 1, "architecture": {"class": path, "settings": {}}, "weights": {}}
    torch.save({"risnet": entry}, tmp_path / "model.pt")
    for allow in ([], [path]):
        assert type(risnet.load_model(tmp_path / "model.pt", allow).stages[0]) is risnet.RiemannianCG


def test_files_of_format_version_2_still_open():
    stored = ROOT / "tests" / "stored"
    link, solution = risnet.load_channel(stored / "downlink_v2.npz"), read_npz(stored / "solution_v2.npz")
    np.testing.assert_allclose(
        numpy_downlink_rates(link, solution["v"], solution["precoder"]), solution["rates"], atol=1e-4
    )
    assert risnet.load_channel(stored / "estimate_v2.npz").uncertainty.shape == (2, 2, 2)


def test_files_of_format_version_3_still_open():
    stored = ROOT / "tests" / "stored"
    link = risnet.load_channel(stored / "mimo_v3.npz")
    for kind in ("connected", "two_sided", "active"):
        arrays = read_npz(stored / f"solution_v3_{kind}.npz")
        names = {"v", "precoder", "scattering", "transmission", "behind", "amplifier_noise"} & set(arrays)
        solution = risnet.Solution(**{name: torch.from_numpy(arrays[name]) for name in names})
        assert (arrays["format_version"], solution.v.shape) == (3, (2, 1, 4))
        np.testing.assert_allclose(risnet.rates(link, solution), arrays["rates"], rtol=1e-3, atol=1e-5)


def test_files_of_format_version_4_still_open():
    path = ROOT / "tests" / "stored" / "band_v4.npz"
    assert read_npz(path)["format_version"] == 4
    assert risnet.load_channel(path).named_axes == {"draw": 1, "subcarrier": 2}


def test_files_of_format_version_5_still_open():
    path = ROOT / "tests" / "stored" / "moving_v5.npz"
    assert read_npz(path)["format_version"] == 5
    assert risnet.load_channel(path).named_axes == {"draw": 1, "time": 2, "subcarrier": 3}


def test_files_of_format_version_6_and_their_solutions_still_open():
    path, saved = (
        ROOT / "tests" / "stored" / "coupled_arrays_v6.npz",
        read_npz(ROOT / "tests" / "stored" / "solution_v4.npz"),
    )
    assert (read_npz(path)["format_version"], saved["format_version"]) == (6, 4)
    solution = risnet.Solution(torch.from_numpy(saved["v"]), precoder=saved["precoder"])
    np.testing.assert_allclose(risnet.rates(risnet.load_channel(path), solution), saved["rates"], rtol=1e-4)


@pytest.mark.parametrize(
    ("version", "frames", "drift"), [(1, 7, 0.0), (1, 10, 0.0), (2, 7, 1e-3), (2, 11, 1e-3), (3, 11, 1e-3)]
)
def test_a_controllers_state_still_opens(version, frames, drift):
    saved = torch.load(ROOT / "tests" / "stored" / f"controller_v{version}.pt")[frames]
    controller = risnet.Controller(2, 8, 8, drift=drift)
    controller.load_state_dict(saved["state"])
    torch.testing.assert_close(controller.pattern(), saved["pattern"])
    controller.observe(saved["measured"])
    assert_unit_modulus(controller.solution().v)


@pytest.mark.parametrize("release", [1, 2])
def test_pickled_and_saved_stages_give_the_same_rates(release, tmp_path):
    stored = torch.load(ROOT / "tests" / "stored" / f"pickles_v{release}.pt", weights_only=False)
    for name, case in stored["cases"].items():
        stages, channel = [case["stage"]], case["channel"]
        if case["file"] is not None:
            torch.save(case["file"], tmp_path / "model.pt")
            stages.append(risnet.load_model(tmp_path / "model.pt"))
        for stage in stages:
            rates = risnet.rates(channel, stage(channel)).detach()
            if name == "bits":  # a search over states, whose way hangs on rounding
                assert rates.amin(-1).mean() > 0.95 * case["rates"].amin(-1).mean()
                continue
            torch.testing.assert_close(rates, case["rates"], atol=0.01, rtol=0, msg=f"{name}: {rates}, {case['rates']}")
    things = stored["things"]
    assert things["scenario"] == risnet.Scenario(3, 20)
    assert str(things["report"]) == str(risnet.feasibility(stored["cases"]["paper"]["channel"]))
    assert things["solution"].history.sum_rate.shape[0] == 2
    if release == 2:
        assert things["site"] == risnet.DownlinkScenario()
        assert_reflects(things["surface"], things["reflection"])


def test_the_third_releases_nested_solvers_give_the_same_rates(tmp_path):
    stored = torch.load(ROOT / "tests" / "stored" / "pickles_v3.pt", weights_only=False)
    for name, case in stored["cases"].items():
        stages, channel = [case["stage"]], case["channel"]
        if case["file"] is not None:
            torch.save(case["file"], tmp_path / "model.pt")
            stages.append(risnet.load_model(tmp_path / "model.pt"))
        for stage in stages:  # a solver may since have found a better optimum
            rates = risnet.rates(channel, stage(channel)).detach()
            assert rates.shape == case["rates"].shape
            assert rates.sum() > 0.97 * case["rates"].sum(), name
    things = stored["things"]
    torch.testing.assert_close(things["controller"].solution().v, things["answer"])


def test_the_fourth_releases_models_give_the_same_rates_and_its_scenarios_the_same_draws(tmp_path):
    stored = torch.load(ROOT / "tests" / "stored" / "pickles_v4.pt", weights_only=False)
    for name, case in stored["cases"].items():
        torch.save(case["file"], tmp_path / "model.pt")
        for stage in (case["stage"], risnet.load_model(tmp_path / "model.pt")):
            rates = risnet.rates(case["true"], stage(case["channel"])).detach()
            if name.endswith("solver"):  # it may since have found a better optimum
                assert rates.sum() > 0.99 * case["rates"].sum(), name
            else:
                torch.testing.assert_close(rates, case["rates"], atol=0.01, rtol=0, msg=f"{name}: {rates}")
    for scenario, channel in stored["things"]["draws"]:
        for name in ("tx", "rx"):
            expected = getattr(channel, name)
            assert (getattr(scenario.sample(2, 0), name) - expected).norm() < 1e-4 * expected.norm()
    head, link, numbers, rates = stored["things"]["head"]
    torch.testing.assert_close(risnet.rates(link, head(link, numbers)), rates, atol=0.01, rtol=0)
    assert "sum rate minus a's" in str(stored["things"]["table"])


def test_a_stages_initial_point_may_still_be_called_v():
    channel = risnet.Scenario(2, 8).sample(2, 0)
    stage, v = risnet.GaussNewtonAscent(3), risnet.RandomInit()(channel).v
    assert torch.equal(stage.solve(channel.links(), v=v, history=False).v, stage(channel, v).v)
    assert replace(risnet.Iterate(links=channel.links(), v=v), v=-v).point.equal(-v)
