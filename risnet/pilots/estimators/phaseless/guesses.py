"""Where the rounds begin. Without phases there are many local optima, so several guesses compete."""

import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import torch
from torch import Tensor

from risnet.pilots.estimators.bilinear import from_rough_links, from_waves
from risnet.pilots.estimators.line_of_sight import link_waves
from risnet.pilots.estimators.phaseless.power_waves import wave_candidates, wave_sizes
from risnet.pilots.estimators.phaseless.readings import Readings
from risnet.pilots.estimators.phaseless.rounds import PhaselessState, solve_links, take_turns
from risnet.pilots.estimators.phaseless.unknown_phases import link_phases, unknown_phases
from risnet.pilots.radios.feedback import POWERS
from risnet.support.phasors import phasor, squared
from risnet.support.randomness import keyed, uniform

MAGNITUDE_ROUNDS = 24
WAVE_FRAMES = 1024  # are enough to find a plane wave


def first_guesses(readings: Readings) -> list[PhaselessState]:
    """Some from plane waves, if the surface's shape is known. Otherwise, from each link's own magnitudes."""
    return list(_from_magnitudes(readings) if readings.shape is None else _from_plane_waves(readings, readings.shape))


def _from_plane_waves(readings: Readings, shape: tuple[int, int]) -> Iterator[PhaselessState]:
    patterns, counted = readings.patterns, readings.counted
    some = slice(None, None, -(-readings.count // WAVE_FRAMES))
    sample = patterns[:, some].to(torch.complex64), readings.values[..., some].abs(), counted[:, some]
    for guess, with_direct in wave_candidates(*sample, readings.setup):
        frequencies = [frequency.double() for frequency in guess]
        seen = link_waves(frequencies, shape, readings.values) @ patterns.mT
        for floor, mirrored in product(readings.floors()[: 1 if with_direct else 2], _mirrorings(readings)):
            sizes, direct = (
                x.unsqueeze(-1) for x in wave_sizes(seen, readings.above(floor).abs(), counted, with_direct)
            )
            gains = (sizes * seen + direct).conj() if mirrored else sizes * seen + direct
            phases = _phases_to_agree(readings, gains)
            power = torch.maximum(sizes**2, (readings.power - floor - squared(direct)) / readings.energy)
            signed = [-frequency if mirrored else frequency for frequency in frequencies]
            hops = from_waves(signed, (sizes * phases).squeeze(-1), power + 1e-12, shape)
            yield PhaselessState.first(readings, hops, gains * phases, 0.3 * power * readings.energy, direct, floor)


def _from_magnitudes(readings: Readings) -> Iterator[PhaselessState]:
    setup, (none, *floors) = readings.setup, readings.floors()
    steady = readings.typical(readings.values.abs()) ** 2 / readings.power  # from 0.785 without direct links, up to 1
    direct = (readings.power * (5.5 * steady - 4.5).clamp(0, 0.97)).sqrt() * (setup.direct is not False)
    reflected = readings.power - direct**2
    turns = uniform((1, 1, setup.elements), keyed(0)).to(direct.device)
    guess = 0.3 * (reflected / readings.energy).sqrt() * phasor(2 * math.pi * turns)  # any, to break the symmetry
    hops, gains = from_rough_links(guess, reflected / readings.energy, setup.users), guess @ readings.patterns.mT

    if readings.links == 1:
        hops = replace(hops, links=guess / 3)
        yield PhaselessState.first(readings, hops, gains + direct, reflected, direct, none)
        for floor in [] if readings.in_a_loop else floors:  # a loop's first few readings do not show a floor
            above = readings.power - floor
            yield PhaselessState.first(
                readings, replace(hops, variance=above / readings.energy), gains, above, none, floor
            )
        return
    if setup.feedback == "unlocked" and direct.any():  # strong direct links are a phase reference by themselves
        steady_gains = (direct * _phases_to_agree(readings, direct)).expand_as(gains)
        yield PhaselessState.first(readings, hops, steady_gains, reflected, direct, none)

    alone = copy.copy(readings)
    alone.setup, alone.fits_hops = replace(setup, feedback="power"), False
    state = take_turns(
        alone, PhaselessState.first(alone, hops, gains + direct, reflected, direct, none), MAGNITUDE_ROUNDS
    )
    found = solve_links(alone, state).mean
    for mirrored in _mirrorings(readings):
        mean, target = (found.conj(), state.target.conj()) if mirrored else (found, state.target)
        if setup.feedback in POWERS:  # the phases that make the links a product of two hops
            phases = link_phases(mean[..., :-1].unflatten(1, (setup.users, -1))).conj()
        else:
            phases = _phases_to_agree(readings, readings.design.gains(mean))
        hops = from_rough_links(mean[..., :-1] * phases, state.hops.variance, setup.users)
        yield replace(state, hops=hops, target=phases * target)


def _mirrorings(readings: Readings) -> tuple[bool, ...]:
    """Under real patterns, the conjugate links have the same magnitudes. Only unlocked frames tell them apart."""
    centred = readings.patterns - readings.patterns.mean(1, keepdim=True)
    is_real = bool((centred.square().mean(1).abs() > 0.9 * squared(centred).mean(1)).any())
    return (False, True) if is_real and unknown_phases(readings.setup) < readings.links else (False,)


def _phases_to_agree(readings: Readings, gains: Tensor) -> Tensor:
    """`[B, K * J, 1]`: magnitudes leave each link's phase open, and unlocked frames settle it."""
    if unknown_phases(readings.setup) == readings.links:
        return torch.ones_like(gains[..., :1])
    agreement = readings.values * gains.conj() * readings.counted.unsqueeze(1)
    return link_phases(agreement.unflatten(1, (readings.setup.users, -1)), readings.setup.downlink)
