"""Model files: plain settings and tensors, read without unpickling anything else."""

from collections.abc import Collection, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import torch
from torch import nn

from risnet.files.formats import read_torch
from risnet.learned.description import build, check_limits, describe, is_ours
from risnet.objectives.rates import MIN_RATE
from risnet.solvers.composition.boundary import Bound, bind
from risnet.solvers.composition.pipeline import Pipeline
from risnet.support.atomic import atomic_write, save_tensors
from risnet.support.checks import one_of

FORMAT_VERSION = 1
WEIGHTS = Path(__file__).parent / "weights"
RELEASED = ("sum_rate", "min_rate", "downlink_pilots", "link_powers")


def pretrained(name: str) -> Pipeline:
    """A released model. "sum_rate" and "min_rate" are stages for pairs, of any size.

    "downlink_pilots" is the `model` of a `Controller` at the site that `DownlinkScenario()` draws.
    "link_powers" is one for the power readings of a single link through 8 x 8 elements of one bit; see `data=link`.

    Like `load_model`, it returns a new copy that is frozen and in evaluation mode.
    """
    return load_model(WEIGHTS / f"{one_of('name', name, RELEASED)}.pt")


def load_model(path: str | Path, allow: str | Collection[str] = ()) -> Pipeline:
    """Read a model file or a training checkpoint as a stage.

    It keeps to the surface, the shared axes and the rates that it was trained for. It is frozen and in
    evaluation mode; call `.requires_grad_().train()` to train it further.

    Args:
        path: a `model.pt` or a `.ckpt` from `risnet-train`, or a file from `save_model`.
        allow: the full names of your own classes and objectives in it, such as "my_init.MyInit". Importing one runs
            its code, so a file cannot ask for that by itself.
    """
    model, trained_for = read_model(path, allow)
    if not trained_for or isinstance(model, Bound):
        return model
    try:
        bound = bind(model, **trained_for)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} does not match the problem that it describes: {error}") from error
    return bound.eval() if bound.settings() or bound.problem.limits_answers else model


def read_model(path: str | Path, allow: str | Collection[str]) -> tuple[Pipeline, dict[str, Any]]:
    """The model as it is stored; and for a checkpoint, the problem of its `Learner`, as keywords of `bind`."""
    allowed = [allow] if isinstance(allow, str) else list(allow)
    with torch.inference_mode(False), torch.no_grad():  # so that the weights are fit for training
        content = read_torch(Path(path).expanduser())
        entry = content.get("risnet") if isinstance(content, dict) else None
        if not isinstance(entry, dict) or not {"format_version", "architecture", "weights"} <= entry.keys():
            raise ValueError(f"{path} is not a risnet model or checkpoint")
        check_version(path, entry)
        try:
            model = _restore(entry["architecture"], entry["weights"], allowed)
        except (KeyError, TypeError, RuntimeError, AttributeError, OverflowError) as error:
            raise ValueError(f"{path} does not match the model that it describes: {error}") from error
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error
    pipeline = model if isinstance(model, Pipeline) else Pipeline(model)
    return pipeline.requires_grad_(False).eval(), _problem_of_the_learner(content, allowed)


def _problem_of_the_learner(checkpoint: Mapping[str, Any], allow: Collection[str]) -> dict[str, Any]:
    """An objective of the user's own counts only if it is allowed."""
    saved = checkpoint.get("risnet_learner") or {}
    problem = {name: saved[name] for name in ("surface", "shared", "rates") if saved.get(name) not in (None, [], ())}
    objective = saved.get("objective") or saved.get("function")
    return problem | ({"objective": objective} if objective in (MIN_RATE.name, *allow) else {})


def _restore(architecture: Any, weights: Mapping[str, Any], allow: Collection[str]) -> nn.Module:
    check_limits(architecture)
    tensors = {name: weight for name, weight in weights.items() if isinstance(weight, torch.Tensor)}
    for name, weight in tensors.items():
        if weight.numel() * weight.itemsize > weight.untyped_storage().nbytes():
            raise ValueError(f"the weight {name} declares more values than the file holds")
    # On the meta device a model takes no memory and draws no random numbers, so it is free to build and check.
    with torch.device("meta") if is_ours(architecture) else nullcontext():
        model: nn.Module = build(architecture, allow)
    model.load_state_dict(weights, assign=True)
    _check_finite(model)
    return model


def _check_finite(model: nn.Module) -> None:
    for name, weight in model.named_parameters():
        if not weight.isfinite().all():
            raise ValueError(f"the weight {name} has a NaN or infinite value")


def save_model(model: nn.Module, path: str | Path, overwrite: bool = False) -> None:
    """Write a model for `load_model`.

    A module of your own needs a method `settings()` that returns its constructor's arguments, unless it
    takes none.
    """
    entry = model_entry(model)
    check_limits(entry["architecture"])
    _check_finite(model)
    with atomic_write(path, overwrite) as temporary, temporary.open("wb") as file:
        save_tensors({"risnet": entry}, file)


def model_entry(model: nn.Module) -> dict[str, Any]:
    """What a model file or a checkpoint holds under the key "risnet"."""
    weights = {name: tensor.detach().cpu().contiguous() for name, tensor in model.state_dict().items()}
    return {"format_version": FORMAT_VERSION, "architecture": describe(model), "weights": weights}


def check_version(path: str | Path, entry: Mapping[str, Any]) -> None:
    """Refuse a model that a later risnet wrote."""
    if entry["format_version"] != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {entry['format_version']}, and this risnet reads {FORMAT_VERSION}; upgrade it"
        )
