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
