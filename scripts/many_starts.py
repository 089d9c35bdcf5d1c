"""A plain peer for any problem: L-BFGS with autograd from many random points, on formulas of its own.

Channels are in double precision and in units of the noise: tx `[B, C, J, N]`, rx `[B, C, K, A, N]` and direct
`[B, C, K, A, J]`. The C channels of a sample share one setting.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from risnet import Surface

STARTS, STEPS, MEMORY = 8, 400, 12
TEMPERATURES = (0.1, 0.01)  # of the soft minimum of the rates' logs


@dataclass(frozen=True)
class Job:
    """`target` is the SINR of the least power. `amplifier_noise` is in watts, like the senders' power in `tx`."""

    tx: Tensor
    rx: Tensor
    direct: Tensor
    surface: Surface
    objective: str
    has_precoder: bool
    target: float = 0.0
    coupling: Tensor | None = None  # [N, N]
    are_pairs: bool = False  # with a precoder, of which each has its own antennas and its own power


def best_of_many(job: Job) -> Tensor:
    """`[B]`: the sum rate, the minimum rate, or the base station's power over the power that is needed."""
    job = replace(job, **{name: getattr(job, name).repeat_interleave(STARTS, 0) for name in ("tx", "rx", "direct")})
    channels, users, antennas, senders = job.direct.shape[1:]
    size = job.tx.shape[-1] * max(4, job.surface.connected or 1)
    size += 2 * channels * senders * users * antennas * job.has_precoder
    x = torch.randn(len(job.tx), size, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    for temperature in TEMPERATURES if job.objective == "min_rate" else (0.0,):
        x = lbfgs(partial(log_value, job, temperature=temperature), x)
    return log_value(job, x, 0.0, rounded=True).exp().nan_to_num(0).view(-1, STARTS).amax(-1)


def log_value(job: Job, x: Tensor, temperature: float, rounded: bool = False) -> Tensor:
    """The log of the objective. Without a temperature, the minimum is the true one."""
    channels, users, antennas, senders = job.direct.shape[1:]
    sent = torch.eye(senders, dtype=job.tx.dtype)
    if job.has_precoder:
        entries = x[:, -2 * channels * senders * users * antennas :].reshape(len(x), channels, senders, -1, 2)
        sent = torch.view_as_complex(entries.contiguous())
        sent = of_pairs(sent, users) if job.are_pairs else sent / torch.linalg.matrix_norm(sent, keepdim=True)
    heard = through_the_surface(job, x, sent, rounded)
    arriving = job.tx.mT.unsqueeze(2)
    if job.coupling is not None:  # a receiver for each element hears the surface's own matrix
        ports = replace(job, rx=torch.eye(len(job.coupling), dtype=heard.dtype).expand(len(x), 1, 1, -1, -1))
        system = torch.eye(len(job.coupling)) - job.coupling @ through_the_surface(ports, x, sent, rounded)
        arriving = torch.linalg.solve(system, arriving)
    received = heard @ arriving + job.direct
    if job.objective == "min_power":
        return -least_power(received.squeeze(-2), job.target).mean(1).log()

    noise = torch.eye(antennas, dtype=heard.dtype)
    if job.surface.amplifier_power:
        noise = noise + (job.surface.amplifier_noise or 0) * heard @ heard.mH
    gains = received @ (sent.unsqueeze(2) if job.has_precoder else sent)
    others = gains * (1 - torch.eye(users)).repeat_interleave(antennas, 1).unsqueeze(1)
    rates = (log_det(noise + gains @ gains.mH) - log_det(noise + others @ others.mH)).mean(1) / math.log(2)
    if job.objective == "sum_rate":
        return rates.sum(-1).log()
    logs = rates.clamp_min(1e-30).log()
    return -temperature * (logs / -temperature).logsumexp(-1) if temperature else logs.amin(-1)


def of_pairs(free: Tensor, users: int) -> Tensor:
    """Each pair keeps its own block. One more entry, from the next block, stands for its unused power."""
    blocks = free.unflatten(-2, (users, -1)).unflatten(-1, (users, -1))
    own = blocks * torch.eye(users)[:, None, :, None]
    unused = blocks.roll(1, -2).diagonal(dim1=-4, dim2=-2)[..., 0, 0, :, None, None, None]
    norm = (own.abs().square().sum((-3, -2, -1), keepdim=True) + unused.abs().square()).sqrt()
    return (own / norm).flatten(-2).flatten(-3, -2)


def log_det(matrix: Tensor) -> Tensor:
    """Of a Hermitian matrix with one or two rows."""
    diagonal = matrix.diagonal(dim1=-2, dim2=-1).real
    return (diagonal.prod(-1) - (matrix[..., 0, -1].abs().square() if matrix.shape[-1] == 2 else 0)).log()


def through_the_surface(job: Job, x: Tensor, sent: Tensor, rounded: bool) -> Tensor:
    """rx times the surface's matrix."""
    surface, elements = job.surface, job.tx.shape[-1]
    first, second, third, _ = x[:, None, None, None, : 4 * elements].chunk(4, -1)
    if size := surface.connected:
        real = x[:, : elements * size].view(len(x), -1, size, size)
        reactance, one = 0.5j * (real + real.mT), torch.eye(size)
        blocks = torch.linalg.solve(reactance + one, reactance - one)
        return torch.einsum("bckagi,bgij->bckagj", job.rx.unflatten(-1, (-1, size)), blocks).flatten(-2)
    if surface.amplifier_power:
        v = torch.complex(first, second)
        arriving = (sent.mT @ job.tx).abs().square().sum(-2) + (surface.amplifier_noise or 0)
        output = (v[:, 0, 0].abs().square() * arriving).sum(-1).amax(1)
        spent = (2 * third[:, 0, 0, 0, 0].sigmoid() - 0.5).abs().clamp(1e-6, 1) * surface.amplifier_power
        return job.rx * v * (spent / output).sqrt().view(-1, 1, 1, 1, 1)
    phase = 3 * first
    if surface.behind is not None:
        is_behind = torch.isin(torch.arange(job.rx.shape[2]), torch.tensor(surface.behind)).view(-1, 1, 1)
        passed = third.sin() * torch.exp(1j * (phase + math.pi / 2 if surface.coupled else 3 * second))
        return job.rx * torch.where(is_behind, passed, third.cos() * torch.exp(1j * phase))
    if surface.bits and rounded:
        step = 2 * math.pi / 2**surface.bits
        phase = step * (phase / step).round()
    least = surface.min_amplitude or 1.0
    amplitude = least + (1 - least) * ((torch.sin(phase - 0.43 * math.pi) + 1) / 2 + 1e-12) ** 1.6
    return job.rx * amplitude * torch.exp(1j * phase)


def least_power(received: Tensor, target: float) -> Tensor:
    """`[B, C]`. The best beams are found without autograd, since the power is stationary in them."""

    def uplink_powers(received: Tensor, beams: Tensor) -> Tensor:
        gains = (received @ (beams / beams.norm(dim=-2, keepdim=True))).abs().square()
        own = gains.diagonal(dim1=-2, dim2=-1).diag_embed()
        return torch.linalg.solve_ex((own * (1 + 1 / target) - gains).mT, torch.ones_like(gains[..., 0]))[0]

    fixed = received.detach()
    beams = torch.linalg.solve_ex(fixed @ fixed.mH, fixed)[0].mH
    for _ in range(4):
        covariance = torch.eye(fixed.shape[-1]) + fixed.mH @ (uplink_powers(fixed, beams).unsqueeze(-1) * fixed)
        beams = torch.linalg.solve_ex(covariance, fixed.mH)[0]
    return uplink_powers(received, beams).sum(-1)


def lbfgs(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Maximize each row on its own. A step that fails Armijo's test is tried again at a third of its length."""

    def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
        x = x.detach().requires_grad_()
        value = function(x)
        return value.detach().unsqueeze(-1), torch.autograd.grad(value.sum(), x)[0].nan_to_num(0, 0, 0)

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum(-1, keepdim=True)

    value, gradient = evaluate(x)
    moves, changes = (x.new_zeros(MEMORY, *x.shape) for _ in range(2))
    scale, length = 1 / gradient.norm(dim=-1, keepdim=True).clamp_min(1e-30), torch.ones_like(value)
    for _ in range(STEPS):
        inverse, direction, shares = (1 / dot(moves, changes)).nan_to_num(0, 0, 0), gradient, []
        for move, change, weight in zip(moves, changes, inverse, strict=True):
            shares.append(weight * dot(move, direction))
            direction = direction - shares[-1] * change
        direction = scale * direction
        for i in reversed(range(MEMORY)):
            direction = direction + moves[i] * (shares[i] - inverse[i] * dot(changes[i], direction))
        move = length * direction
        new_value, new_gradient = evaluate(x + move)
        taken, change = new_value >= value + 1e-4 * dot(move, gradient), gradient - new_gradient
        kept = taken & (dot(move, change) > 1e-20)
        moves = torch.where(kept, torch.cat([move[None], moves[:-1]]), moves)
        changes = torch.where(kept, torch.cat([change[None], changes[:-1]]), changes)
        scale = torch.where(kept, dot(move, change) / dot(change, change), scale * (1 + taken))
        x, gradient = torch.where(taken, x + move, x), torch.where(taken, new_gradient, gradient)
        value, length = torch.where(taken, new_value, value), torch.where(taken, 1.0, length / 3)
    return x
