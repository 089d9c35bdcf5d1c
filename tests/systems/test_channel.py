import numpy as np
import pytest
import torch

import risnet
from risnet.support.batching import take
from risnet.support.products import Matrices
from tests.helpers import draw, phases

GOOD = np.ones((5, 2, 6), np.complex64)


def spoiled(value, shape=GOOD.shape):
    array = np.ones(shape, np.complex64)
    array[3, 1, 0] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tx": spoiled(np.nan)}, "tx has a NaN or infinite value in sample 3"),
        ({"rx": spoiled(np.inf)}, "rx has a NaN or infinite value in sample 3"),
        ({"direct": spoiled(np.nan, (5, 2, 2))}, "direct has a NaN or infinite value in sample 3"),
        ({"rx": GOOD[:4]}, "same shape"),
        ({"tx": GOOD[0, 0], "rx": GOOD[0, 0]}, "same shape"),
        ({"direct": np.ones((5, 3, 3))}, "direct must have the shape"),
        ({"power": -1}, "power is negative"),
        ({"power": np.array([[1], [1], [-1], [1], [1]])}, "power is negative in sample 2"),
        ({"power": [1, 2, 3]}, "does not broadcast"),
        ({"power": 1j}, "power must be real"),
        ({"noise": 0}, "noise must be positive"),
        ({"noise": float("nan")}, "noise has a NaN"),
        ({"tx": "H_t"}, "must hold numbers"),
        ({"tx": np.ones((65, 4)), "rx": np.ones((65, 4))}, "K = 65 pairs is outside the limit"),
        ({"tx": np.ones((1, 70_000)), "rx": np.ones((1, 70_000))}, "N = 70000"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        risnet.Channel(**{"tx": GOOD, "rx": GOOD, **arguments})


def test_awkward_numpy_arrays_are_accepted():
    array = draw().tx.numpy()
    frozen = array.copy()
    frozen.flags.writeable = False
    for variant in (array[::-1].copy()[::-1], np.asfortranarray(array), array.astype(">c16"), frozen):
        np.testing.assert_array_equal(risnet.Channel(variant, array).tx, array)


def test_precision_is_the_highest_given():
    assert risnet.Channel(GOOD, GOOD.real).dtype == torch.complex64
    assert risnet.Channel(GOOD, GOOD, np.ones((2, 2))).dtype == torch.complex128
    assert draw().to(torch.float32).dtype == torch.complex64


def test_indexing_acts_on_the_batch_axes_alone():
    flat = draw(samples=6, direct_db=-120)
    grid = risnet.Channel(*(x.unflatten(0, (2, 3)) for x in (flat.tx, flat.rx, flat.direct)))
    torch.testing.assert_close(grid[1, 2].direct, flat.direct[5])
    torch.testing.assert_close(grid[..., 0].tx, flat.tx[::3])
    with pytest.raises(IndexError):
        grid[0, 0, 0]


def test_single_precision_survives_tiny_units():
    channel = draw(double=False)
    tiny = risnet.Channel(channel.tx * 1e-6, channel.rx * 1e-6, noise=1e-37)
    torch.testing.assert_close(risnet.rates(tiny, phases(channel)), risnet.rates(channel, phases(channel)))


def test_streamed_products_match_einsum_after_samples_are_dropped():
    generator = torch.Generator().manual_seed(0)
    matrices = torch.randn(12, 5, 7, dtype=torch.complex64, generator=generator)
    vectors = torch.randn(12, 5, dtype=torch.complex64, generator=generator)
    for index in (torch.arange(12), torch.arange(12).flip(0), torch.tensor([0, 2, 3, 5, 7, 8, 11]), torch.tensor([4])):
        product = take(Matrices.of(matrices), index).weighted_by(vectors[index].conj())
        torch.testing.assert_close(product, torch.einsum("br,brc->bc", vectors.conj(), matrices)[index])
