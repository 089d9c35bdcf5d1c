"""A controller's state as plain values and tensors, and back.

Version 3 holds a list of cohorts. Version 2 lacks a verdict's `unsure`, which is then false. Version 1 holds one
progress for the whole batch, and does not say which objective, weights, drift, seed and model it was made with.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Any

import torch
from torch import Tensor

from risnet.pilots.control.cohorts import Cohort
from risnet.pilots.control.strategies import ControllerState
from risnet.pilots.estimators.bilinear import Hop, HopEstimate
from risnet.pilots.estimators.calibration import Calibration
from risnet.pilots.estimators.kalman import DenseCovariance, Kalman, LowRankCovariance
from risnet.pilots.estimators.linear import Frames
from risnet.pilots.estimators.phaseless.rounds import PhaselessState
from risnet.pilots.policies.policy import PolicyState
from risnet.pilots.policies.site_filter import WhitenedFrames
from risnet.pilots.verdicts.verdict import Verdict
from risnet.solution import Solution, SurfaceSolution

VERSION = 3
# The names are part of the format, and stay as they are if a class is renamed.
KINDS: dict[str, Any] = {
    "Cohort": Cohort,
    "Progress": ControllerState,
    "Frames": Frames,
    "Belief": HopEstimate,
    "Hop": Hop,
    "Memory": PolicyState,
    "Evidence": WhitenedFrames,
    "Kalman": Kalman,
    "DenseCovariance": DenseCovariance,
    "LowRankCovariance": LowRankCovariance,
    "Calibration": Calibration,
    "PhaselessState": PhaselessState,
    "Verdict": Verdict,
    "Solution": Solution,
    "Reflection": SurfaceSolution,
}
NAMES = {kind: name for name, kind in KINDS.items()}


def save_state(arguments: Mapping[str, Any], batch: Sequence[int], cohorts: Sequence[Cohort]) -> dict[str, Any]:
    """`arguments` describe the controller."""
    plain = [_plain(cohort) for cohort in cohorts]
    return {"format_version": VERSION, "job": dict(arguments), "batch": list(batch), "cohorts": plain}


def load_state(state: Mapping[str, Any], arguments: Mapping[str, Any]) -> tuple[list[int], list[Cohort]]:
    """The batch shape and the cohorts, unless the state is of a controller with other `arguments`."""
    version = state.get("format_version") if isinstance(state, Mapping) else None
    if version not in range(1, VERSION + 1):
        raise ValueError(f"this is no controller's state of format version 1 to {VERSION}")
    stored = {"feedback": "gain"} | state["job"]
    if arguments["direct"] is None and stored["direct"] is False:  # which used to be the default
        del stored["direct"]
    if changed := [name for name, value in stored.items() if arguments.get(name) != value]:
        raise ValueError(f"the state is of a controller with other values for {', '.join(changed)}")
    cohorts = [_from_version_1(state)] if version == 1 else state["cohorts"]
    return state["batch"], [_restored(cohort) for cohort in cohorts]


def _from_version_1(state: Mapping[str, Any]) -> dict[str, Any]:
    """Its Kalman filter held the gain at a pattern `centre`, in place of the direct link."""
    progress, old = dict(state["progress"]), state["progress"]["knowledge"]
    if old is not None and old["kind"] == "Kalman":
        centre, links, matrix = old["centre"].unsqueeze(-1), old["links"].clone(), old["covariance"].clone()
        links[..., -1:] -= links[..., :-1] @ centre
        matrix[..., -1:] -= matrix[..., :-1] @ centre
        matrix[:, -1:] -= centre.mH @ matrix[:, :-1]
        covariance = {"kind": "DenseCovariance", "matrix": matrix}
        progress["knowledge"] = {"kind": "Kalman", "links": links, "covariance": covariance, "power": old["power"]}
    return {"kind": "Cohort", "samples": torch.arange(math.prod(state["batch"])), "progress": progress}


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        return {"kind": NAMES[type(value)]} | {f.name: _plain(getattr(value, f.name)) for f in fields(value)}
    return value.detach().clone() if isinstance(value, Tensor) else value


def _restored(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return value
    return KINDS[value["kind"]](**{name: _restored(part) for name, part in value.items() if name != "kind"})
