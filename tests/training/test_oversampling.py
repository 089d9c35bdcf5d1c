import numpy as np
import pytest
import torch

import risnet
from risnet.experiments.data import Batch
from risnet.training.data import ChannelData
from risnet.training.oversampling import favour_the_strong, weighted_mean


def fading_links(*batch):
    rng = torch.Generator().manual_seed(0)
    fading = torch.randn(batch[0], *[1] * (len(batch) + 2), dtype=torch.complex64, generator=rng) ** 2
    return risnet.Channel.from_cascaded(fading * torch.randn(*batch, 1, 1, 8, dtype=torch.complex64, generator=rng))


def best_power(channel):
    return channel.cascaded.abs().sum(-1).square().flatten(len(channel.batch_shape)).sum(-1)


@pytest.mark.parametrize("batch", [(512,), (512, 3)])
@pytest.mark.parametrize("figure", [best_power, lambda channel: best_power(channel).log1p()])
def test_the_weights_keep_the_mean(batch, figure):
    channel, rng = fading_links(*batch), torch.Generator().manual_seed(1)
    batches = [favour_the_strong(Batch(channel, channel), 64, rng) for _ in range(100)]
    means = [float(weighted_mean(figure(picked.true), picked.weights)) for picked in batches]
    assert np.mean(means) == pytest.approx(float(figure(channel).mean()), rel=0.03)


def test_a_batchs_mean_power_varies_far_less_than_an_even_ones():
    channel, rng = fading_links(512), torch.Generator().manual_seed(1)
    batches = [favour_the_strong(Batch(channel, channel), 64, rng) for _ in range(50)]
    spread = np.std([float(weighted_mean(best_power(picked.true), picked.weights)) for picked in batches])
    assert spread < 0.1 * float(best_power(channel).std()) / 64**0.5


def test_channels_without_any_power_count_alike():
    channel = risnet.Channel.from_cascaded(torch.zeros(8, 1, 1, 4, dtype=torch.complex64))
    assert favour_the_strong(Batch(channel, channel), 4, torch.Generator()).weights.tolist() == [1] * 4


def test_the_loader_keeps_its_batch_size_and_favours_the_strong():
    channel = fading_links(2000)
    batches = list(ChannelData(channel, batch_size=32, steps_per_epoch=8, oversampling=8).train_dataloader())
    assert {len(batch.true) for batch in batches} == {32}
    assert best_power(torch.cat([batch.true for batch in batches])).mean() > 2 * best_power(channel).mean()
    with pytest.raises(ValueError, match="oversampling"):
        ChannelData(channel, oversampling=0)
