"""An objective of one's own is as good as a named one: on finite states, behind a head, and with less power."""

import itertools

import pytest
import torch

import risnet
from risnet import Surface


def fairness(channel, v):
    return (risnet.rates(channel, v) + 1e-3).log().sum(-1)


def efficiency(link, v, precoder):
    return risnet.sum_rate(link, (v, precoder)) / (precoder.abs().square().sum((-2, -1)) / 0.8 + 0.1)


def downlink(power_dbm, samples=4):
    return risnet.DownlinkScenario(users=2, antennas=3, elements=12, power_dbm=power_dbm).sample(samples, 0)


@pytest.mark.parametrize("power_dbm", [10, 50])
def test_finite_states_come_near_the_best_of_all(power_dbm):
    channel = risnet.Scenario(2, 8, power_dbm=power_dbm).sample(6, 0)
    every = torch.tensor(list(itertools.product([1, -1], repeat=8))) + 0j
    best = torch.stack([fairness(channel, v) for v in every]).amax(0)
    found = risnet.maximize(channel, fairness, surface=Surface(bits=1), effort="best")
    assert torch.allclose(found.v.real.abs(), torch.ones(6, 8))
    assert (best - fairness(channel, found.v)).mean() < 0.01


@pytest.mark.parametrize("power_dbm", [10, 40, 60])
def test_energy_efficiency_reaches_a_grid_over_the_power(power_dbm):
    link, grid = downlink(power_dbm), []
    for level in range(0, power_dbm + 1, 2):
        answer = risnet.maximize_sum_rate(downlink(level))
        grid.append(efficiency(link, answer.v, answer.precoder))
    found = risnet.maximize(link, efficiency, full_power=False)
    assert (efficiency(link, found.v, found.precoder) >= 0.99 * torch.stack(grid).amax(0)).all()
    assert (found.precoder.abs().square().sum((-2, -1)) <= 1.0001 * link.power).all()
    (row,) = risnet.compare({"it": lambda _: found}, link, objective=efficiency)
    assert row["objective"] == pytest.approx(float(efficiency(link, found.v, found.precoder).mean()), rel=1e-4)


def test_full_power_warns_unless_it_is_asked_for(recwarn):
    link = downlink(50, 2)
    found = risnet.maximize(link, efficiency, effort="fast", full_power=True)
    assert torch.allclose(found.precoder.abs().square().sum((-2, -1)).double(), link.power.double(), rtol=1e-4)
    assert not recwarn
    with pytest.warns(UserWarning, match="full_power=False"):
        risnet.maximize(link, efficiency, effort="fast")


def test_pairs_have_no_power_to_lower():
    with pytest.raises(ValueError, match="pairs have none"):
        risnet.maximize(risnet.Scenario(2, 8).sample(2, 0), fairness, full_power=False)


def test_a_head_serves_it_and_has_the_derivative_of_that_optimum():
    link, generator = downlink(30, 2).to(torch.complex128), torch.Generator().manual_seed(0)
    x, direction = torch.randn(2, 2, 12, 2, dtype=torch.float64, generator=generator)

    def value(numbers, objective=fairness):
        answer = risnet.SurfaceHead(objective=objective)(link, numbers)
        return fairness(link, answer).sum()

    assert value(x) > max(value(x, "sum_rate"), value(x, "min_rate"))
    (gradient,) = torch.autograd.grad(value(x.requires_grad_()), x)
    slope = (value(x + 1e-3 * direction) - value(x - 1e-3 * direction)) / 2e-3
    assert float((gradient * direction).sum()) == pytest.approx(slope.item(), rel=0.02)


@pytest.mark.parametrize("surface", [Surface(connected=4), Surface(behind=[1]), Surface(amplifier_power=0.01)], ids=str)
def test_one_function_of_v_and_the_precoder_serves_every_surface(surface):
    link = downlink(40, 2)
    full = risnet.maximize_sum_rate(link, "fast", surface=surface)
    found = risnet.maximize(link, efficiency, surface=surface, effort="fast", full_power=False)
    assert torch.allclose(risnet.rates(link, (found, found.precoder)), risnet.rates(link, found))
    assert (efficiency(link, found, found.precoder) > 2 * efficiency(link, full, full.precoder)).all()


def test_a_saved_solver_for_it_needs_its_name_in_allow(tmp_path, monkeypatch):
    (tmp_path / "aims.py").write_text("import risnet\ndef fair(c, v): return risnet.rates(c, v).log().sum(-1)")
    monkeypatch.syspath_prepend(tmp_path)
    link, stage = downlink(40, 2), risnet.solver("aims.fair", "fast", surface=Surface(bits=2), full_power=True)
    risnet.save_model(stage, tmp_path / "model.pt")
    with pytest.raises(ValueError, match=r"add 'aims\.fair' to allow"):
        risnet.load_model(tmp_path / "model.pt")
    own, loaded = stage(link), risnet.load_model(tmp_path / "model.pt", ["aims.fair"])(link)
    torch.testing.assert_close(risnet.rates(link, loaded), risnet.rates(link, own))
    assert (fairness(link, own) > fairness(link, risnet.maximize_sum_rate(link, "fast", bits=2)) - 1e-3).all()


def test_a_start_with_less_power_is_never_made_worse_and_its_phases_get_as_good_a_precoder():
    link = downlink(45, 2)
    start = risnet.maximize(link, efficiency, effort="fast", full_power=False)
    again = risnet.maximize(link, efficiency, start=start, full_power=False)
    reached = efficiency(link, start.v, start.precoder)
    assert (start.precoder.abs().square().sum((-2, -1)) < 0.1 * link.power).all()
    assert (efficiency(link, again.v, again.precoder) > 0.9999 * reached).all()
    assert (efficiency(link, start.v, risnet.best_precoder(link, start.v, efficiency)) > 0.99 * reached).all()
