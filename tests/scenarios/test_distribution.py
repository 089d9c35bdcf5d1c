"""Seeds, datasets and places."""

import itertools

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import risnet
from tests.helpers import draw


def test_draws_warn_when_they_repeat_and_can_follow_the_global_generator():
    with pytest.warns(UserWarning, match="same channels on every call") as caught:
        first, second = (risnet.Scenario(2, 7).sample(3) for _ in range(2))
    assert len(caught) == 1
    assert torch.equal(first.tx, second.tx)
    torch.manual_seed(5)
    first, second = (risnet.Scenario(2, 7).sample(3, generator=None) for _ in range(2))
    assert torch.equal(first.tx, risnet.Scenario(2, 7).sample(3, 5).tx)
    assert not torch.equal(first.tx, second.tx)


@pytest.mark.filterwarnings("ignore:This DataLoader will create")
@pytest.mark.parametrize("workers", [0, 2])
def test_the_endless_dataset_never_repeats(workers):
    loader = DataLoader(risnet.Scenario(2, 4).dataset(), batch_size=10, num_workers=workers)
    marks = torch.cat([batch.tx[:, 0, 0].real for _ in range(2) for batch in itertools.islice(loader, 4)])
    assert len(marks.unique()) == 80


def test_ones_own_positions_regions_and_path_loss():
    places, box = [[3.0, 0, 4], [0, 10, 0]], [[6, 8], 0, [-1, 1]]
    channel = draw(2, (2, 1), 500, fading="line_of_sight", tx_positions=places, rx_region=box, path_loss=(10, 20))
    np.testing.assert_allclose(channel.tx[7], np.array([[1 / 5, 1 / 5], [0.1, -0.1]]) / 10**0.5, atol=1e-12)
    distance = 1 / channel.rx.abs() / 10**0.5
    assert 6 < distance.min() < 6.1
    assert 7.9 < distance.max() < 65**0.5
    assert draw(fading="line_of_sight", path_loss=lambda d: 0 * d + 40).tx.abs().mean() == pytest.approx(0.01)
    for settings in ({"tx_positions": places}, {"rx_region": [1, 2]}, {"path_loss": 3}):
        with pytest.raises(ValueError, match=next(iter(settings))):
            draw(**settings)
