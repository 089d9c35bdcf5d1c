"""The loop that a testbed runs."""

import zlib
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from risnet.pilots.control import cohorts
from risnet.pilots.control.cohorts import Cohort
from risnet.pilots.control.one_link import OneLinkStrategy
from risnet.pilots.control.policy_strategy import strategy_for
from risnet.pilots.control.probing import ProbingStrategy
from risnet.pilots.control.problem import ControlProblem
from risnet.pilots.control.state import load_state, save_state
from risnet.pilots.control.strategies import ControllerState, Strategy
from risnet.pilots.estimators.linear import Frames
from risnet.pilots.policies.policy import policy_in
from risnet.pilots.radios.feedback import as_gains, check_feedback
from risnet.pilots.radios.frames import surface_for_pilots
from risnet.pilots.radios.radio_setup import RadioSetup
from risnet.solution import Solution
from risnet.solvers.composition.modules import check_stage
from risnet.support.arrays import Array, as_tensor, per_user
from risnet.support.batching import concatenate, unflatten
from risnet.support.checks import number, one_of, whole
from risnet.support.modes import numerics
from risnet.surfaces.surface import Surface


class Controller:
    """Set a surface from pilots alone: apply `pattern()`, hand the frame to `observe`, and repeat.

    After `frames` frames `solution()` is ready. If the loop goes on, the patterns are the answers, and track the
    channel. Under `drift`, a few of them explore instead. Outliers are left out, and frames that do not fit the model
    bring a `MisfitWarning`. The batch shape, precision and device are those of the first measurement.

    Args:
        users: K.
        elements: N.
        frames: the budget to plan for.
        shape: (elements a row, rows) of a half-wavelength array, if known.
        power: as in `Channel` or `Downlink`.
        noise: likewise. None infers it from the frames, whose unit then does not matter.
        antennas: M for a downlink, or None for pairs.
        direct: whether there are direct links. None infers it.
        pilot_power: by default `power`.
        drift: the share of each hop's power that is renewed in a frame.
        objective: "sum_rate" or "min_rate".
        weights: `[..., K]`, for the sum rate.
        surface: the real elements. Every pattern is one that they make.
        model: a trained `PilotPolicy`, such as `pretrained("downlink_pilots")`; or any stage, to solve the estimates.
            Gradients flow only through a policy that is in training mode.
        seed: of the random patterns.
        feedback: what a frame gives: "gain", "unlocked", "power" or "power_db", as in `risnet.measure`.

    >>> import risnet
    >>> channel = risnet.Scenario(users=2, elements=16).sample(4, generator=0)
    >>> controller = Controller(users=2, elements=16, frames=12)
    >>> for _ in range(12):
    ...     controller.observe(risnet.measure(channel, controller.pattern().unsqueeze(-2))[:, 0])
    >>> controller.solution().v.shape
    torch.Size([4, 16])
    """

    _strategy: Strategy
    _cohorts: list[Cohort]  # empty until a frame has arrived
    _batch: torch.Size
    _next: tuple[Tensor, Tensor | None] | None  # the pattern and its states, once they are worked out

    def __init__(
        self,
        users: int,
        elements: int,
        frames: int,
        shape: Sequence[int] | None = None,
        power: Array = 1.0,
        noise: Array | None = 1e-13,
        antennas: int | None = None,
        direct: bool | None = None,
        pilot_power: Array | None = None,
        drift: float = 0.0,
        objective: str = "sum_rate",
        weights: Array | None = None,
        surface: Surface | None = None,
        model: nn.Module | None = None,
        seed: int = 0,
        feedback: str = "gain",
    ) -> None:
        users = whole("users", users, 1)
        senders = users if antennas is None else whole("antennas", antennas, 1)
        self._frame, self._budget = (users, senders), whole("frames", frames, 1)
        self._system = whole("elements", elements, 1), antennas is not None, direct, shape
        self._feedback, self._warned = check_feedback(feedback, antennas is not None), False
        self._levels, self._weights = (power, noise, pilot_power), weights
        self._drift, self._seed = number("drift", drift, 0, 1), whole("seed", seed)
        self._objective = one_of("objective", objective, ("sum_rate", "min_rate"))
        if weights is not None and objective != "sum_rate":
            raise ValueError(f"weights go with objective='sum_rate', not {objective!r}")
        self._surface, self._model = surface_for_pilots(surface), None if model is None else check_stage(model)
        self._policy = policy_in(model)
        if self._surface is not None:
            self._surface.check_size(elements)

        self._go_on_from([], self._first_frame())

    def pattern(self) -> Tensor:
        """What the elements are to reflect in the next frame: `[N]` at first, then `[..., N]`."""
        return self._pattern()[0].clone()

    def state(self) -> Tensor | None:
        """Each element's state in that pattern, where the surface has a finite set of them."""
        state = self._pattern()[1]
        return None if state is None else state.clone()

    def observe(self, measured: Array) -> None:
        """Take the frame that was measured under `pattern()`: `[..., K, K]`, or `[..., K, M]` for a downlink.

        One link's reading may be a plain number, or `[...]`. A sample with a NaN, or with only zeros, has lost its
        frame, which does not count against its budget. If this raises an error, the controller is as it was.
        """
        gains, started = as_gains(measured, self._feedback), bool(self._cohorts)
        if self._frame == (1, 1) and (gains.shape == self._batch if started else gains.shape[-2:] != (1, 1)):
            gains = gains[..., None, None]
        wanted = (*(self._batch if started else gains.shape[:-2]), *self._frame)
        if gains.shape != wanted or not gains.numel():
            raise ValueError(f"measured must have the shape {list(wanted)}, got {list(gains.shape)}")
        strategy = self._strategy if started else self._plan(gains)
        setup = strategy.setup
        gains = gains.to(setup.noise.device, setup.dtype).reshape(-1, 1, *self._frame)
        with self._modes(gains.device):
            v = self._pattern()[0].to(gains).reshape(-1, 1, setup.elements).expand(len(gains), 1, -1)
            frame = Frames.of(v, gains, setup.deviation)
            if not (started or frame.arrived.any()):
                return
            everyone = Cohort(torch.arange(len(gains), device=gains.device), ControllerState())
            later = cohorts.observe(strategy, self._cohorts or [everyone], frame)
        self._strategy, self._cohorts, self._batch, self._next = strategy, later, torch.Size(wanted[:-2]), None
        if not self._warned and any(strategy.may_have_a_new_verdict(cohort.progress) for cohort in later):
            self._warn_of_misfit()

    def _warn_of_misfit(self) -> None:
        verdicts = [self._strategy.for_samples(c.samples).verdict(c.progress) for c in self._cohorts]
        verdict = concatenate(sorted(verdicts, key=lambda verdict: not verdict.misfit.any()))  # the first has the cause
        self._warned = bool((verdict.misfit | verdict.unsure).any())
        verdict.warn()

    def solution(self) -> Solution:
        """The best answer so far. Asking changes nothing.

        A sample is `OUT_OF_ITERATIONS` until its budget of frames has arrived, and `STALLED` if none has. It is
        `MISFIT` if they do not fit the model. `predicted` says how well they did, once the budget is spent.
        """
        if not self._cohorts:
            raise ValueError("there is no solution before the first frame has arrived")
        with self._modes():
            flat = cohorts.gather(self._cohorts, lambda c: self._strategy.for_samples(c.samples).solution(c.progress))
        return unflatten(flat, self._batch).to(copy=True)

    def state_dict(self) -> dict[str, Any]:
        """All that the frames have taught, as plain values and tensors for `torch.save`."""
        return save_state(self._description(), self._batch, self._cohorts)

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from a `state_dict`. It is refused unless this controller was made with the same arguments."""
        batch, saved = load_state(state, self._description())
        informed = next((cohort.progress for cohort in saved if cohort.progress.count), None)
        if informed is None:
            self._go_on_from([], self._first_frame())
        else:
            like = informed.frames.measured if informed.frames else informed.answer.v  # type: ignore[union-attr]
            self._go_on_from(
                [replace(c, samples=c.samples.to(like.device)) for c in saved], like.new_zeros(*batch, *self._frame)
            )

    def _go_on_from(self, saved: list[Cohort], frame: Tensor) -> None:
        self._strategy, self._cohorts, self._batch, self._next = self._plan(frame), saved, frame.shape[:-2], None

    def _first_frame(self) -> Tensor:
        """A stand-in for a measurement, in the batch shape that the levels imply."""
        power, noise, pilots = (as_tensor("a level", 1.0 if x is None else x).shape for x in self._levels)
        sent = [shape if self._system[1] else shape[:-1] for shape in (power, pilots)]
        weights = as_tensor("weights", 1.0 if self._weights is None else self._weights).shape
        try:
            batch = np.broadcast_shapes(*sent, noise[:-1], weights[:-1])
        except ValueError:
            raise ValueError("power, pilot_power, noise and weights must share their batch shape") from None
        device = "cpu" if self._policy is None else next(self._policy.parameters()).device
        return torch.zeros(*batch, *self._frame, dtype=torch.complex64, device=device)

    def _plan(self, frame: Tensor) -> Strategy:
        setup = RadioSetup.checked(frame, *self._system, *self._levels, self._feedback)
        weights = None
        if self._weights is not None:
            weights = per_user("weights", self._weights, frame.shape[:-1], frame.device).reshape_as(setup.noise)
        common = ControlProblem(self._objective, weights, self._surface, self._seed), setup, self._budget, self._drift
        if self._policy is not None:
            return strategy_for(self._policy)(*common, self._policy)
        one_power = self._frame == (1, 1) and self._feedback != "gain" and not setup.downlink
        return (OneLinkStrategy if one_power else ProbingStrategy)(*common, self._model)

    def _pattern(self) -> tuple[Tensor, Tensor | None]:
        def shaped(flat: Tensor) -> Tensor:
            apart = self._cohorts or flat.requires_grad  # training clips each sample's gradient on its own
            return flat.reshape(*self._batch, -1) if apart else flat[0]

        if self._next is None:
            with self._modes():
                if self._cohorts:
                    flat = cohorts.gather(
                        self._cohorts, lambda c: self._strategy.for_samples(c.samples).pattern(c.progress)
                    )
                else:
                    flat = self._strategy.pattern(ControllerState())
            self._next = shaped(flat.v), None if flat.state is None else shaped(flat.state)
        return self._next

    def _modes(self, device: torch.device | None = None) -> AbstractContextManager[Any]:
        stack = ExitStack()
        stack.enter_context(numerics(device or self._strategy.setup.noise.device))
        if self._policy is None or not self._policy.training:
            stack.enter_context(torch.no_grad())
        return stack

    def _description(self) -> dict[str, Any]:
        """Every argument that shapes the state, as plain values."""

        def listed(value: Array | None) -> Any:
            return None if value is None else as_tensor("a level", value).double().tolist()

        surface = self._surface and {name: x for name, x in self._surface.settings().items() if name != "labels"}
        return {
            **dict(zip(("users", "antennas"), self._frame, strict=True)),
            **dict(zip(("elements", "downlink", "direct"), self._system, strict=False)),
            **dict(zip(("power", "noise", "pilot_power"), map(listed, self._levels), strict=True)),
            "frames": self._budget,
            "shape": self._strategy.setup.shape,
            "surface": surface,
            "objective": self._objective,
            "weights": listed(self._weights),
            "drift": self._drift,
            "seed": self._seed,
            "feedback": self._feedback,
            "model": self._policy is not None,
            "the model's weights": None if self._model is None else _checksum(self._model),
        }


def _checksum(model: nn.Module) -> int:
    return zlib.crc32(
        b"".join(weight.float().numpy(force=True).tobytes() for weight in model.parameters() if not weight.is_complex())
    )
