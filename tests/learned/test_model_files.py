"""A model file is checked before anything is built from it."""

import pytest
import torch

import risnet
from tests.helpers import draw, phases


def write(path, architecture, weights=None):
    torch.save({"risnet": {"format_version": 1, "architecture": architecture, "weights": weights or {}}}, path)
    return path


def test_every_public_stage_comes_back_with_no_allow(tmp_path):
    inner = risnet.AlternatingProjection(max_iterations=3)
    needs = {
        "Pipeline": (inner, risnet.Rounding(2)),
        "Multistart": (inner, 2),
        "ErrorAware": (inner, 0.1),
        "OnSurface": (inner, risnet.Surface(states=[0.5, 0.1 - 0.6j], groups=[0, 0, 1], fixed={1: 0.2j})),
        "AlternatingOptimization": (inner,),
        "SubsetSearch": (risnet.GaussNewtonAscent(2), 4, inner, 2),
        "MLPInit": (2, 8),
        "PilotPolicy": (2, 8),
        "OpenLoop": (inner, 4),
        **dict.fromkeys(
            ("ClosedLoop", "BeamSweep", "BestRandomPattern", "ConditionalSampleMeans", "GreedyFlips"), (4,)
        ),
    }
    classes = [x for name in risnet.__all__ if isinstance(x := getattr(risnet, name), type)]
    stages = [x for x in classes if issubclass(x, risnet.Stage) and x not in (risnet.Stage, risnet.IterativeSolver)]
    assert len(stages) > 30
    for kind in stages:
        stage = risnet.Pipeline(kind(*needs.get(kind.__name__, ())))
        risnet.save_model(stage, tmp_path / "a.pt", overwrite=True)
        assert repr(risnet.load_model(tmp_path / "a.pt")) == repr(stage)


def test_a_solvers_settings_take_effect_after_loading(tmp_path):
    risnet.save_model(risnet.AlternatingProjection(max_iterations=3), tmp_path / "a.pt")
    assert risnet.load_model(tmp_path / "a.pt")(draw(), phases(draw())).iterations.tolist() == [3] * 4


def test_allow_as_one_string_is_one_name(tmp_path):
    with pytest.raises(ValueError, match=r"uses the class init\.My;"):
        risnet.load_model(write(tmp_path / "a.pt", {"class": "init.My", "settings": {}}), allow="my_init.MyInit")


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("UnrolledAP", {"steps": 10**12}, "steps=1000000000000 .* over the limit"),
        ("MLPInit", {"users": 8, "elements": 144, "width": 10**7}, "does not match"),
        ("MLPInit", {"users": 2, "elements": 4, "depth": 10**6}, "depth=1000000 .* over the limit"),
        (
            "Multistart",
            {"starts": 10**4, "stage": {"class": "risnet.UnrolledAP", "settings": {"steps": 10**4}}},
            "over the limit",
        ),
    ],
)
def test_unreasonable_settings_are_refused(tmp_path, name, settings, message):
    with pytest.raises(ValueError, match=message):
        risnet.load_model(write(tmp_path / "a.pt", {"class": f"risnet.{name}", "settings": settings}))


def test_weights_that_are_not_finite_are_refused(tmp_path):
    risnet.save_model(model := risnet.LearnedInit(2), tmp_path / "a.pt")
    entry = torch.load(tmp_path / "a.pt")["risnet"]
    for weights in (entry["weights"].values(), model.state_dict().values()):
        next(iter(weights)).fill_(torch.nan)
    with pytest.raises(ValueError, match="NaN"):
        risnet.load_model(write(tmp_path / "b.pt", entry["architecture"], entry["weights"]))
    with pytest.raises(ValueError, match="NaN"):
        risnet.save_model(model, tmp_path / "c.pt")
