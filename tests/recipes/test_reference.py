"""Against the channels and answers of the authors' code, and the ray-traced sets."""

import numpy as np
import pytest
import torch

import risnet
from risnet import AlternatingProjection, EigenInit, Pipeline, RiemannianCG
from tests.helpers import mean, numpy_nulled, numpy_rates, read_csv


@pytest.mark.parametrize("name", ["sum_k8_n144", "direct_k8_n144", "sum_k6_n50", "min_k4_n36", "min_k4_n16"])
def test_rates_of_the_stored_answers(reference, reference_dir, name):
    metric = risnet.min_rate if name.startswith("min") else risnet.sum_rate
    with np.load(reference_dir / f"{name}.npz") as stored:
        for stage in ["final"] + ["ap"] * ("v_ap" in stored):
            np.testing.assert_allclose(
                metric(reference(name), stored[f"v_{stage}"]), stored[f"rate_{stage}"], atol=1e-3
            )


def test_the_papers_two_stages(reference):
    channel = reference("sum_k8_n144")
    nulled = Pipeline(EigenInit(), AlternatingProjection())(channel)
    assert numpy_nulled(channel, nulled.v).all()
    assert mean(risnet.sum_rate, channel, nulled) == pytest.approx(41.15, rel=0.02)
    assert mean(risnet.sum_rate, channel, RiemannianCG(1000)(channel, nulled.v)) >= 58.7


def test_the_papers_two_stages_with_direct_links(reference):
    channel, scheme = reference("direct_k8_n144"), Pipeline(EigenInit(), AlternatingProjection(), RiemannianCG(5000))
    assert mean(risnet.sum_rate, channel, scheme(channel)) >= 60.2


@pytest.mark.parametrize(("name", "authors"), [("min_k4_n36", 4.608), ("min_k4_n16", 1.693)])
def test_subgradient(reference, name, authors):
    channel = reference(name)
    assert (
        mean(risnet.min_rate, channel, Pipeline(risnet.RandomInit(), risnet.Subgradient())(channel)) >= 0.97 * authors
    )


@pytest.mark.parametrize(("name", "share"), [("sum_k8_n144", 1), ("factory_k8", 1), ("canyon_k8", 0.5)])
def test_null_interference(reference, name, share):
    channel = reference(name)
    solution = risnet.null_interference(channel)
    nulled = numpy_nulled(channel, solution.v)
    assert nulled.mean() >= share
    np.testing.assert_array_equal(solution.status == risnet.Status.CONVERGED, nulled)
    if name == "sum_k8_n144":
        assert mean(risnet.sum_rate, channel, solution) >= 62.95


@pytest.mark.parametrize(
    ("name", "balanced", "best"),
    [
        ("sum_k8_n144", 63.45, 63.6),
        ("direct_k8_n144", 61.0, 62.0),
        ("sum_k6_n50", 32.5, 34.0),
        ("min_k4_n36", 4.70, 4.79),
        ("min_k4_n16", 1.78, 1.84),
    ],
)
def test_maximizers(reference, name, balanced, best):
    channel, fair = reference(name), name.startswith("min")
    function, metric = (
        (risnet.maximize_min_rate, risnet.min_rate) if fair else (risnet.maximize_sum_rate, risnet.sum_rate)
    )
    assert mean(metric, channel, function(channel)) >= balanced
    assert mean(metric, channel, function(channel, "best")) >= best


@pytest.mark.parametrize(
    ("model", "name", "least"),
    [
        ("sum_rate", "sum_k8_n144", 62.0),
        ("sum_rate", "direct_k8_n144", 0.95 * 60.84),
        ("min_rate", "min_k4_n36", 0.9 * 4.608),
    ],
)
def test_released_models_without_refinement(reference, model, name, least):
    solution = risnet.pretrained(model)(reference(name))
    assert solution.iterations.max() <= 32
    assert mean(getattr(risnet, model), reference(name), solution) >= least


@pytest.mark.parametrize(("bits", "least"), [(2, 20), (3, 33)])
def test_discrete_phases(reference, bits, least):
    channel = reference("sum_k8_n144")
    assert mean(risnet.sum_rate, channel, risnet.maximize_sum_rate(channel, bits=bits)) >= least


def test_the_authors_matlab_layout(reference, reference_dir):
    path, expected = reference_dir / "matlab_layout.mat", reference("sum_k8_n144")[:12]
    with pytest.raises(ValueError, match='axes="sample element user"'):
        risnet.load_channel(path)
    channel = risnet.load_channel(path, "channel_tx", "channel_rx", axes="sample element user")
    v = risnet.null_interference(expected).v
    torch.testing.assert_close(risnet.rates(channel, v).float(), risnet.rates(expected, v), atol=1e-3, rtol=0)


def test_compare_on_the_factory_file(reference, reference_dir, command):
    run = command("compare", "data=file", f"data.path={reference_dir / 'factory_k8.npz'}", "scheme=[eigen_ap]")
    (row,), channel = read_csv(run / "results.csv"), reference("factory_k8")
    rates = numpy_rates(channel, AlternatingProjection()(channel).v)
    assert channel.noise.max() == 2e-16
    assert float(row["sum_rate"]) == pytest.approx(rates.sum(-1).mean(), abs=1e-3)
    assert float(row["nulled_fraction"]) == 1
