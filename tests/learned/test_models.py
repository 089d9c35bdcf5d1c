from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, strategies

import risnet
from risnet import Channel, Pipeline
from tests.helpers import draw, mean, phases, seeds

MODELS = {name: risnet.pretrained(name) for name in ("sum_rate", "min_rate")}
models = strategies.sampled_from(list(MODELS)).map(MODELS.get)


@strategies.composite
def channels(take):
    users, seed = take(strategies.integers(2, 4)), take(seeds)
    channel = draw(users, take(strategies.integers(8, 40)), 2, seed, direct_db=take(strategies.floats(-135, -120)))
    rng = np.random.default_rng(seed)
    return channel.with_levels(rng.uniform(0.3, 3, users), rng.uniform(5e-14, 2e-13, users))


def close(actual, expected):
    torch.testing.assert_close(actual, expected, atol=1e-4, rtol=0)


@given(models, channels(), seeds)
def test_the_order_of_the_pairs_does_not_matter(model, c, seed):
    order = np.random.default_rng(seed).permutation(c.users)
    moved = Channel(
        c.tx[:, order], c.rx[:, order], c.direct[:, order][:, :, order], c.power[:, order], c.noise[:, order]
    )
    close(model(moved).v, model(c).v)


@given(models, channels(), seeds)
def test_the_answer_follows_the_order_of_the_elements(model, c, seed):
    order = np.random.default_rng(seed).permutation(c.elements)
    close(model(Channel(c.tx[..., order], c.rx[..., order], c.direct, c.power, c.noise)).v, model(c).v[:, order])


@given(models, channels(), seeds)
def test_the_answer_follows_each_elements_phase_reference(model, c, seed):
    turn = phases(c, seed)
    close(model(Channel(c.tx * turn[:, None], c.rx, c.direct, c.power, c.noise)).v * turn, model(c).v)


@given(models, channels(), strategies.floats(-6, 6), strategies.floats(-3, 3))
def test_units_do_not_matter(model, c, hop_exponent, power_exponent):
    hop, power = 10**hop_exponent, 10**power_exponent
    scaled = Channel(c.tx * hop, c.rx * hop, c.direct * hop**2, c.power * power, c.noise * hop**4 * power)
    close(risnet.rates(scaled, model(scaled).v), risnet.rates(c, model(c).v))


def test_the_model_sees_the_power_and_the_direct_links():
    model, channel = MODELS["sum_rate"], draw(4, 36, 16, direct_db=-120)
    informed = mean(risnet.sum_rate, channel, model(channel))
    for misled in (channel.with_levels(power=0.01), Channel(channel.tx, channel.rx)):
        assert mean(risnet.sum_rate, channel, model(misled)) < informed - 1


@pytest.mark.parametrize(("users", "elements"), [(6, 50), (8, 144), (10, 256)])
def test_training_has_helped_at_any_size(users, elements):
    channel = draw(users, elements, 16, seed=7, double=False)
    with torch.no_grad():
        rivals = [risnet.LearnedInit()(channel), risnet.SignalSeekingAP(32)(channel)]
    ours = mean(risnet.sum_rate, channel, MODELS["sum_rate"](channel))
    assert all(ours > mean(risnet.sum_rate, channel, rival) for rival in rivals)


def test_the_gradient_is_exact_in_evaluation_mode():
    channel, model = draw(2, 5, 1), risnet.LearnedInit(steps=3).eval()
    inputs = [x.clone().requires_grad_() for x in (channel.tx * 1e3, channel.rx * 1e3)]
    assert torch.autograd.gradcheck(lambda tx, rx: model(Channel(tx, rx, noise=0.1)).v, inputs)


def test_gradients_are_finite_on_rank_deficient_channels():
    channel, model = draw(3, 20, double=False), risnet.pretrained("sum_rate").requires_grad_().train()
    channel.tx[0, 0], channel.tx[1, 0], channel.rx[2] = channel.tx[0, 1], 0, 0
    risnet.sum_rate(channel, model(channel).v).sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())


def test_the_mlp_names_the_size_that_it_serves():
    with pytest.raises(ValueError, match="K=2, N=8 only"):
        risnet.MLPInit(2, 8)(draw())


def test_released_weights_are_small_and_separate_copies():
    sizes = {file.stem: file.stat().st_size for file in Path(risnet.__file__).parent.glob("learned/weights/*.pt")}
    assert sizes.keys() >= {"sum_rate", "min_rate", "downlink_pilots", "link_powers"}
    assert max(sizes.values()) < 1e6
    assert next(risnet.pretrained("sum_rate").parameters()) is not next(risnet.pretrained("sum_rate").parameters())
    with pytest.raises(ValueError, match="sum_rate, min_rate"):
        risnet.pretrained("other")


def test_a_saved_model_comes_back_whole(tmp_path):
    parts = (
        risnet.MLPInit(3, 24, width=8),
        risnet.ErrorAware(MODELS["sum_rate"], 0.1),
        risnet.UnrolledAP(4, 2, 0.5, True),
    )
    model, channel = Pipeline(*parts, risnet.StraightThroughQuantizer(6)), draw()
    risnet.save_model(model, tmp_path / "model.pt")
    assert torch.equal(risnet.load_model(tmp_path / "model.pt")(channel).v, model(channel).v)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "format version 2"),
        ({"architecture": {"class": "torch.nn.Identity"}}, r"allow=\['torch.nn.Identity'\]"),
        ({"weights": {}}, "does not match"),
    ],
)
def test_unfit_model_files_are_refused(tmp_path, change, message):
    path = tmp_path / "model.pt"
    risnet.save_model(MODELS["sum_rate"], path)
    torch.save({"risnet": torch.load(path)["risnet"] | change}, path)
    with pytest.raises(ValueError, match=message):
        risnet.load_model(path)
