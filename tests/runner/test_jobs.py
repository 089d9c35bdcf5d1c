"""Whole jobs give their plain answers through replayed blocks, on inputs that the graphs have not seen."""

import pytest
import torch

import risnet
from risnet import DownlinkScenario, Scenario, Surface
from tests.runner.replaying import counting, graphs, plainly, replaying

PAIRS, DOWNLINK = Scenario(2, 10), DownlinkScenario(2, 3, 8, power_dbm=40)
BANDS = {PAIRS: Scenario(2, 10, subcarriers=2), DOWNLINK: DownlinkScenario(2, 3, 8, power_dbm=40, subcarriers=2)}
SURFACES = {
    "ideal": None,
    "lossy": Surface(min_amplitude=0.3),
    "bits": Surface(bits=2),
    "measured": Surface(states=[0.9, 0.6j, -0.7], fixed={2: 0}),
}
SOLVERS = {
    "nulling": (PAIRS, {"objective": "nulling"}),
    "sum rate": (PAIRS, {"objective": "sum_rate"}),
    "min rate": (PAIRS, {"objective": "min_rate"}),
    "downlink": (DOWNLINK, {"objective": "sum_rate"}),
    "fair downlink": (DOWNLINK, {"objective": "min_rate"}),
    "least power": (DOWNLINK, {"objective": "min_power", "rates": 0.2}),
}
SLOW_SURFACES = ("bits", "measured")
# Each solver meets each kind of element, and each kind meets shared channels.
CASES = [
    pytest.param(name, surface, (row + column) % 3 == 2, marks=[pytest.mark.full] * (surface in SLOW_SURFACES))
    for row, name in enumerate(SOLVERS)
    for column, surface in enumerate(SURFACES)
    if name != "nulling" or surface in ("ideal", "lossy")
] + [("nulling", "ideal", True)]
OUTSIDE_ANY_GRAPH = ("eigh", "holds a AlternatingOptimization")  # the second replays the blocks of its parts


def draw(scenario, samples, seed, device):
    return scenario.sample(samples, seed, torch.complex128, device)


@pytest.mark.parametrize(("name", "surface", "is_shared"), CASES)
def test_the_solvers(name, surface, is_shared, device, replays):
    scenario, settings = SOLVERS[name]
    scenario, shared = (BANDS[scenario], 1) if is_shared else (scenario, None)
    effort = "balanced" if surface == "ideal" and not is_shared else "fast"
    solver = risnet.solver(effort=effort, surface=SURFACES[surface], shared=shared, **settings)
    solver(draw(scenario, 4, 0, device))
    channel, recorded = draw(scenario, 3, 1, device), set(graphs())
    replays.of.clear()
    answer = solver(channel)
    with plainly():
        plain = solver(channel)
    assert recorded & set(graphs())
    assert replays.of
    assert [x for x in replays.refusals if not any(cause in x for cause in OUTSIDE_ANY_GRAPH)] == []
    assert torch.equal(answer.status, plain.status)
    scores = [solver.problem.score(channel, solution) for solution in (answer, plain)]
    torch.testing.assert_close(*scores, rtol=1e-3, atol=1e-3)


def trained(layer):
    generator = torch.Generator().manual_seed(0)
    for weight in layer.parameters():
        weight.data.normal_(0, 0.05, generator=generator)
    return layer.requires_grad_(False).eval()


STAGES = {
    "AP": (PAIRS, risnet.AlternatingProjection(90)),
    "RCG": (PAIRS, risnet.RiemannianCG(12)),
    "RCG on lossy elements": (PAIRS, risnet.OnSurface(risnet.RiemannianCG(8), SURFACES["lossy"], aware=True)),
    "subgradient": (PAIRS, risnet.Subgradient(70, patience=6)),
    "fractional programming": (PAIRS, risnet.FractionalProgramming("sca", 3, 3)),
    "projected gradient": (PAIRS, risnet.ProjectedGradient(50)),
    "a falling noise": (PAIRS, risnet.SmoothedMaxMin(9, continuation=5)),
    "tabu search": (PAIRS, risnet.DiscreteSearch(2, max_iterations=30, patience=12)),
    "gradual rounding": (PAIRS, risnet.GradualQuantization(2, rounds=2, steps=1)),
    "the sum rate's model": (PAIRS, risnet.pretrained("sum_rate")),
    "the minimum rate's model": (PAIRS, risnet.pretrained("min_rate")),
    "UnrolledAP": (PAIRS, trained(risnet.UnrolledAP(6, 2, 0.5, True, 2, push=0.6, knots=3, regularization=40))),
    "several starts": (PAIRS, risnet.UnrolledAP(6, push=0.6, regularization=40, starts=2)),
    "too few elements": (Scenario(12, 30), risnet.LearnedInit(3, subsets=2).requires_grad_(False).eval()),
    "a search over subsets": (
        PAIRS,
        risnet.SubsetSearch(risnet.pretrained("sum_rate"), 3, risnet.GaussNewtonAscent(4), 2),
    ),
    "UnrolledDownlink": (DOWNLINK, trained(risnet.UnrolledDownlink(4, learnable=True))),
    "UnrolledAscent": (PAIRS, trained(risnet.UnrolledAscent(steps=3, starts=2, surface=SURFACES["bits"]))),
    "WMMSE": (DOWNLINK, risnet.WMMSE(20)),
}


@pytest.mark.parametrize("history", [False, True])
@pytest.mark.parametrize("name", STAGES)
def test_the_stages(name, history, device, replays):
    scenario, stage = STAGES[name]
    stage(draw(scenario, 4, 0, device), history=history)
    channel = draw(scenario, 3, 1, device)
    replays.of.clear()
    answer = stage(channel, history=history)
    with plainly():
        plain = stage(channel, history=history)
    assert replays.of
    assert replays.refusals == []
    for part in ("v", "iterations", "status"):
        torch.testing.assert_close(getattr(answer, part), getattr(plain, part), rtol=0, atol=1e-6)
    if history:
        torch.testing.assert_close(answer.history.sum_rate, plain.history.sum_rate, rtol=0, atol=1e-5)


def test_what_no_graph_can_hold_runs_plainly(device, replays):
    channel = draw(Scenario(2, 25, mutual_coupling="dipoles"), 2, 0, device)
    answer = risnet.GaussNewtonAscent(6)(channel)
    with plainly():
        assert torch.equal(answer.v, risnet.GaussNewtonAscent(6)(channel).v)
    assert "linalg_lu_factor_ex.default at support/lu.py" in replays.refusals[0]
    assert not replays.of


def test_a_large_batch_sheds_its_finished_samples(device, replays):
    channel, stage = draw(Scenario(2, 6), 300, 0, device), risnet.MomentumAP(300)
    answer = stage(channel)
    with plainly():
        plain = stage(channel)
    assert len({graph.size for graph in graphs()}) > 1
    is_nulled = plain.status == risnet.Status.CONVERGED  # the others' way hangs on rounding
    assert torch.equal(answer.iterations[is_nulled], plain.iterations[is_nulled])
    torch.testing.assert_close(answer.v[is_nulled], plain.v[is_nulled])


# The most waits and launches. Without graphs, these jobs take from 900 to 8,000 launches.
MAIN_JOBS = {
    "nulling": (Scenario(8, 144), risnet.solver("nulling"), 10, 200),
    "fast sum rate": (Scenario(8, 144), risnet.solver("sum_rate", "fast"), 10, 250),
    "sum rate": (Scenario(8, 144), risnet.solver("sum_rate"), 20, 500),
    "min rate": (Scenario(4, 36), risnet.solver("min_rate"), 20, 700),
    "downlink": (DownlinkScenario(), risnet.solver("sum_rate"), 5, 100),
}


@pytest.mark.parametrize("name", MAIN_JOBS)
def test_a_main_job_waits_and_launches_little(name):
    scenario, solver, waits, launches = MAIN_JOBS[name]
    channel = scenario.sample(8, 0)
    with replaying() as replays:
        solver(channel)
        with counting() as counts:
            answer = solver(channel)
    assert replays.refusals == []
    assert 0 < counts["waits"] <= waits
    assert counts["launches"] <= min(launches, counts["replayed"] / 5)
    rates = [risnet.sum_rate(channel, solution).mean() for solution in (answer, solver(channel))]
    torch.testing.assert_close(*rates, rtol=2e-3, atol=0)
