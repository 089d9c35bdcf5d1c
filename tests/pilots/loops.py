"""Drive a controller, and judge its answer."""

import numpy as np
import torch

import risnet


def patterns(frames, elements, seed=0):
    return torch.from_numpy(np.exp(2j * np.pi * np.random.default_rng(seed).random((frames, elements))))


def frame(channel, controller, seed):
    return risnet.measure(channel, controller.pattern().unsqueeze(-2), seed)[..., 0, :, :]


def drive(controller, channel, frames, first=0):
    for seed in range(first, first + frames):
        controller.observe(frame(channel, controller, seed))
    return controller


def share(channel, solution, known=None):
    known = risnet.maximize_sum_rate(channel) if known is None else known
    return (risnet.sum_rate(channel, solution).mean() / risnet.sum_rate(channel, known).mean()).item()


def control(channel, frames, feedback="gain", spoil=lambda reading, number: reading, told=None, **settings):
    """The controller after a loop on radios with that `feedback`. It may be `told` another."""
    settings = {"power": channel.power, "noise": channel.noise, "feedback": told or feedback} | settings
    controller, rng = risnet.Controller(channel.users, channel.elements, frames, **settings), torch.Generator()
    rng.manual_seed(5)
    for number in range(frames):
        reading = risnet.measure(channel, controller.pattern().unsqueeze(-2), rng, feedback=feedback)[..., 0, :, :]
        controller.observe(spoil(reading, number))
    return controller


def rayleigh_link(samples, elements, direct=False, seed=0):
    """10 dB a frame under a random pattern. The direct link is 10 dB stronger than that."""
    rng = torch.Generator().manual_seed(seed)
    links, around = (torch.randn(samples, 1, 1, n, dtype=torch.complex64, generator=rng) for n in (elements, 1))
    around = around[..., 0].sgn() * 10**0.5 * 1e-4 if direct else None
    return risnet.Channel.from_cascaded(links / elements**0.5 * 1e-4, around, noise=1e-9)


def db_from_the_best(channel, v):
    """One link's mean loss on a one-bit surface. The optimum is the sign pattern of one of 2N directions."""
    links, direct = channel.cascaded[..., 0, 0, :].numpy(), channel.direct_or_zero()[..., 0].numpy()
    edges = np.angle(links) + np.pi / 2 + 1e-4
    signs = np.sign((links[..., None, :] * np.exp(-1j * np.concatenate([edges, edges + np.pi], -1))[..., None]).real)
    best = np.abs((signs * links[..., None, :]).sum(-1) + direct).max(-1)
    return np.mean(20 * np.log10(np.abs((np.asarray(v) * links).sum(-1) + direct[..., 0]) / best))
