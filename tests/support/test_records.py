"""Channels and solutions as batches."""

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

from tests.helpers import as_cascaded, draw, numpy_rates


@pytest.mark.filterwarnings("ignore:.*pin_memory")
@pytest.mark.parametrize("options", [{}, {"num_workers": 1, "pin_memory": True}], ids=["plain", "workers"])
def test_the_default_collate(options):
    channel = draw(samples=6, direct_db=-120).with_levels(power=torch.arange(18.0).view(6, 3))
    dataset = [{"pair": (one, index)} for index, one in enumerate(channel)]
    for batch in DataLoader(dataset, batch_size=4, shuffle=True, **options):
        part, index = batch["pair"]
        for name in ("tx", "rx", "direct", "power", "noise"):
            assert torch.equal(getattr(part, name), getattr(channel, name)[index])


def test_channels_of_different_forms_are_joined_with_their_rates():
    parts = [draw(seed=1), as_cascaded(draw(seed=2, direct_db=-120)), draw(seed=3).with_levels(power=2)]
    expected = np.stack([numpy_rates(part, np.ones(24)) for part in parts])
    np.testing.assert_allclose(numpy_rates(torch.cat(parts), np.ones(24)), expected.reshape(12, 3))
    np.testing.assert_allclose(numpy_rates(torch.stack(parts, dim=-1), np.ones(24)), expected.swapaxes(0, 1))
    with pytest.raises(ValueError, match=r"cannot join .*N=24.*N=25"):
        torch.cat([draw(), draw(elements=25)])
    with pytest.raises(TypeError, match="no batch axis"):
        list(draw()[0])


def test_to_takes_a_tensors_arguments():
    channel = draw(double=False)
    channel.tx.requires_grad_()
    moved = channel.to(device="cpu", dtype=torch.complex128, non_blocking=True).cpu().detach()
    assert (moved.dtype, moved.tx.requires_grad, moved.noise.dtype) == (torch.complex128, False, torch.float64)
    assert moved.to(torch.ones(1)).dtype == moved.to(target=torch.float32).dtype == torch.complex64
    assert channel.to("meta").device.type == "meta"
    with pytest.raises(ValueError, match="MPS has no double precision"):
        channel.to("mps")
