"""The same setting gets the same score, however it is handed in."""

import copy
import itertools
import pickle
from functools import cache, partial

import lightning
import pytest
import torch
from torch import nn

import risnet
from risnet import Surface
from risnet.training import Learner

LINK = risnet.DownlinkScenario(users=2, antennas=3, elements=8, power_dbm=30)
BAND = risnet.DownlinkScenario(users=2, antennas=3, elements=8, power_dbm=30, subcarriers=2)


def fairness(link, v):
    return (risnet.rates(link, v) + 1e-3).log().sum(-1)


PROBLEMS = {
    "sum rate": {},
    "weights": {"weights": [4, 0.25]},
    "min rate": {"objective": "min_rate"},
    "own objective": {"objective": fairness},
    "rates": {"rates": 0.5},
    "ideal": {"surface": Surface(), "weights": [4, 0.25]},
    "bits": {"surface": Surface(bits=1), "objective": "min_rate"},
    "lossy": {"surface": Surface(min_amplitude=0.3)},
    "connected": {"surface": Surface(connected=2), "weights": [4, 0.25]},
    "two-sided": {"surface": Surface(behind=[1]), "objective": "min_rate"},
    "active": {"surface": Surface(amplifier_power=0.01)},
    "shared": {"shared": [1], "surface": Surface(bits=2)},
}


@cache
def case(name):
    """The problem's arguments, its channels, and numbers for a head with the answer that they make."""
    problem = PROBLEMS[name]
    link, head = (BAND if "shared" in problem else LINK).sample(3, 0), risnet.SurfaceHead(problem.get("surface"))
    shape = (3, *[1] * ("shared" in problem), 8, head.features)
    numbers = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    return problem, link, numbers, head(link, numbers)


def setting(name, link):
    """An active surface's budget is tied to its precoder, so there that is a part of the setting."""
    answer = case(name)[3]
    return answer if name == "active" else risnet.Solution(**vars(answer) | {"precoder": None})


def coefficients(name, link):
    return setting(name, link) if name in ("connected", "two-sided", "active") else setting(name, link).v


class Gives(nn.Module):
    def __init__(self, name, kind):
        super().__init__()
        self.name, self.kind, self.unused = name, kind, nn.Parameter(torch.zeros(1))
        self.head = risnet.SurfaceHead(PROBLEMS[name].get("surface")) if kind == "head" else None

    def settings(self):
        return {"name": self.name, "kind": self.kind}

    def forward(self, link):
        if self.head is not None:
            return self.head(link, case(self.name)[2])
        return (coefficients if self.kind == "v" else setting)(self.name, link)


FORMS = {
    "function": lambda name: partial(coefficients, name),
    "module of v": lambda name: Gives(name, "v"),
    "module of a solution": lambda name: Gives(name, "solution"),
    "head": lambda name: Gives(name, "head"),
    "pipeline": lambda name: risnet.Pipeline(risnet.RandomInit(), risnet.Pipeline(Gives(name, "head"))),
}


def row_of(scheme, name, **changes):
    problem, link, *_ = case(name)
    return risnet.compare({"it": scheme}, link, **problem | changes)[0]


def learner_of(scheme, name):
    problem = case(name)[0]
    return Learner(scheme, **problem | ({"objective": "min_power"} if "rates" in problem else {}))


def score(name, answer):
    """From the public metrics alone."""
    problem, link, *_ = case(name)
    rates = risnet.rates(link, answer).detach()
    rates = rates.mean(1) if "shared" in problem else rates
    if "rates" in problem:
        return float((10 * answer.precoder.abs().square().sum((-2, -1)).log10() + 30).mean())
    if problem.get("objective") is fairness:
        return float((rates + 1e-3).log().sum(-1).mean())
    weighted = (rates * torch.tensor(problem.get("weights", 1.0))).sum(-1)
    return float((rates.amin(-1) if "objective" in problem else weighted).mean())


def by_compare(scheme, name, folder=None):
    problem = case(name)[0]
    return row_of(scheme, name)[
        "power_dbm" if "rates" in problem else "objective" if "objective" in problem else "sum_rate"
    ]


def by_learner(scheme, name, folder):
    return score(name, learner_of(scheme, name).eval()(case(name)[1]))


def by_checkpoint(scheme, name, folder, through_a_model_file=False):
    trainer = lightning.Trainer(accelerator="cpu", logger=False, enable_checkpointing=False, enable_progress_bar=False)
    trainer.strategy.connect(learner_of(scheme, name))
    trainer.save_checkpoint(folder / "it.ckpt")
    allow = [f"{__name__}.Gives", f"{__name__}.fairness"]
    model = risnet.load_model(folder / "it.ckpt", allow)
    if through_a_model_file:
        risnet.save_model(model, folder / "it.pt")
        model = risnet.load_model(folder / "it.pt", allow)
    return score(name, model(case(name)[1], weights=case(name)[0].get("weights")))


WAYS = {
    "compare": by_compare,
    "learner": by_learner,
    "checkpoint": by_checkpoint,
    "model file": partial(by_checkpoint, through_a_model_file=True),
    "copy": lambda scheme, name, _: by_compare(copy.deepcopy(scheme), name),
    "pickle": lambda scheme, name, _: by_compare(pickle.loads(pickle.dumps(scheme)), name),
}


def pairs():
    """Every problem meets every way and every form, and every way meets every form that it can take."""
    for (step, name), (place, way) in itertools.product(enumerate(PROBLEMS), enumerate(WAYS)):
        form = list(FORMS)[(step + place) % len(FORMS)]
        needs_a_module = form == "function" and way in ("learner", "checkpoint", "model file")
        yield name, way, "module of v" if needs_a_module else form
        if needs_a_module:
            yield name, "compare", form


@pytest.mark.parametrize(("name", "way", "form"), dict.fromkeys(pairs()))
def test_a_setting_scores_the_same_in_any_form_and_by_any_way(name, way, form, tmp_path):
    problem, link, numbers, _ = case(name)
    objective = "min_power" if "rates" in problem else problem.get("objective", "sum_rate")
    head = risnet.SurfaceHead(problem.get("surface"), objective, problem.get("rates"))
    wanted = score(name, head(link, numbers, problem.get("weights")))
    assert WAYS[way](FORMS[form](name), name, tmp_path) == pytest.approx(wanted, rel=2e-3, abs=2e-3)


@pytest.mark.parametrize("name", [name for name in PROBLEMS if name != "own objective"])
def test_a_solver_scores_the_same_as_a_stage_a_function_and_a_replay_of_its_setting(name):
    problem, link, *_ = case(name)
    objective = "min_power" if "rates" in problem else problem.get("objective", "sum_rate")
    function = {"sum_rate": risnet.maximize_sum_rate, "min_rate": risnet.maximize_min_rate}.get(objective)
    told = {key: problem[key] for key in problem.keys() - {"objective", "weights"}}
    answer = risnet.solver(objective, "fast", **told)(link, weights=problem.get("weights"))
    function = function or partial(risnet.minimize_power, rates=problem["rates"])
    stage = risnet.solver(objective, "fast", rates=problem.get("rates"))
    for scheme in (stage, partial(function, effort="fast"), lambda _: answer):
        assert by_compare(scheme, name) == pytest.approx(score(name, answer), rel=1e-3)
    if name != "active":  # the best precoder for the solver's setting is at least as good as the solver's own
        bare = by_compare(lambda _: risnet.Solution(**vars(answer) | {"precoder": None}), name)
        sign = -1 if "rates" in problem else 1
        assert sign * (bare - score(name, answer)) > -0.01 * abs(bare)


def test_a_pipeline_that_only_begins_without_a_surface_is_held_to_the_hardware():
    link, surface = LINK.sample(3, 0), Surface(bits=1)
    scheme = risnet.Pipeline(risnet.NoSurface(), Gives("sum rate", "v"))
    rows = risnet.compare({"pipeline": scheme, "alone": Gives("sum rate", "v")}, link, surface=surface)
    assert rows[0]["sum_rate"] == pytest.approx(rows[1]["sum_rate"])
    assert rows[0]["sum_rate"] != pytest.approx(by_compare(scheme, "sum rate"), rel=1e-3)


def test_no_surface_is_compared_by_its_least_power():
    table = risnet.compare(
        {"none": risnet.NoSurface(), "ours": risnet.solver("min_power", rates=1)}, case("rates")[1], rates=1
    )
    assert table[0]["min_rate"] == pytest.approx(1, rel=1e-2)
    assert table[1]["power_dbm_difference"] < 0


@pytest.mark.parametrize("again", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copied_layer_answers_the_same(again):
    layer, link = risnet.UnrolledAscent("min_rate", surface=Surface(bits=2)).eval(), LINK.sample(3, 0)
    assert torch.equal(again(layer)(link).v, layer(link).v)


def test_a_function_of_a_named_objective_earns_the_same_in_the_environment():
    gym, rewards = pytest.importorskip("risnet.gym"), []
    for objective in ("min_rate", risnet.min_rate):
        env = gym.SurfaceEnv(LINK, objective=objective)
        env.reset(seed=0)
        rewards.append(env.step(torch.zeros(8).numpy())[1])
    table = risnet.compare({"it": lambda _: torch.ones(8) + 0j}, env.channel, objective="min_rate")
    assert rewards == pytest.approx([table[0]["min_rate"]] * 2, rel=1e-3)


def test_a_solver_for_other_hardware_solves_for_the_stated_one_and_a_table_names_a_difference():
    channel, surface = risnet.Scenario(2, 12).sample(4, 0), Surface(bits=1)
    schemes = {"three": risnet.solver("sum_rate", bits=3), "any": risnet.solver("sum_rate")}
    three, any_phase = risnet.compare(schemes, channel, surface=surface)
    assert three["sum_rate"] == any_phase["sum_rate"]
    assert "hardware" not in three
    assert "three: Surface(bits=3)" in str(risnet.compare(schemes, channel))


def test_the_least_power_reports_the_rates_that_are_met_on_the_true_channel():
    true = LINK.sample(16, 0)
    old, scheme = risnet.with_csi_error(true, 0.3), risnet.solver("min_power", "fast", rates=0.5)
    met = (risnet.rates(true, scheme(old)) > 0.495).float().mean().item()
    (row,) = risnet.compare({"it": scheme}, old, true=true, rates=0.5)
    assert row["met_fraction"] == pytest.approx(met, abs=0.04)
    assert row["feasible_fraction"] <= row["met_fraction"] < 0.8


@pytest.mark.parametrize("true", [risnet.Scenario(2, 8), risnet.DownlinkScenario(users=2, antennas=3, elements=9)])
def test_a_true_channel_of_another_kind_or_size_is_refused(true):
    with pytest.raises((TypeError, ValueError), match="true"):
        risnet.compare({"it": risnet.RandomInit()}, LINK.sample(3, 0), true=true.sample(3, 0))


def test_an_error_in_a_users_forward_stands_alone():
    class Broken(nn.Module):
        def forward(self, channel):
            raise TypeError("mine")

    with pytest.raises(TypeError, match="mine") as caught:
        risnet.compare({"it": Broken()}, LINK.sample(3, 0))
    assert caught.value.__context__ is None


def test_known_channels_of_another_size_are_refused():
    moving, other = (risnet.Scenario(2, elements, times=4).sample(2, 0) for elements in (8, 9))
    with pytest.raises(ValueError, match="known"):
        risnet.with_age(moving, 1, known=other)


@pytest.mark.parametrize("name", ["weights", "min rate", "bits", "rates"])
@pytest.mark.parametrize("form", ["module of v", "head"])
def test_a_model_for_another_objective_serves_the_stated_one_even_inside_a_function(name, form):
    model = Learner(FORMS[form](name), fairness).scheme()
    wanted = by_compare(FORMS["function"](name), name)
    assert by_compare(model, name) == pytest.approx(wanted, rel=2e-3)
    assert by_compare(lambda link: model(link), name) == pytest.approx(wanted, rel=2e-3)


def test_a_heads_precoder_for_one_subcarrier_is_not_kept_for_the_others():
    _, _, numbers, answer = case("shared")
    head = risnet.SurfaceHead(Surface(bits=2))
    wanted = by_compare(lambda _: answer.v, "shared")
    assert by_compare(lambda link: head(link[:, 1], numbers[:, 0]), "shared") == pytest.approx(wanted, rel=2e-3)


def test_a_precoder_of_ones_own_for_a_whole_sample_serves_each_of_its_channels():
    _, link, _, answer = case("shared")
    v, precoder = answer.v[:, 0], answer.precoder[:, 1]
    wanted = risnet.sum_rate(link, (v[:, None], precoder[:, None])).mean().item()
    assert by_compare(lambda _: (v, precoder), "shared") == pytest.approx(wanted, rel=1e-4)
