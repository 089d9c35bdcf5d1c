"""Faults of Hydra 1.3, for which it has no hook."""

import argparse
import codecs
import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import takewhile
from operator import call
from pathlib import Path
from typing import Any
from unittest import mock

import yaml
from hydra._internal import utils
from hydra._internal.core_plugins import file_config_source
from hydra._internal.hydra import Hydra
from hydra.types import RunMode
from omegaconf import DictConfig

MoreOverrides = Callable[[list[str], Callable[[list[str]], DictConfig]], list[str]]


@contextmanager
def mended_hydra(more_overrides: MoreOverrides) -> Iterator[None]:
    """Let Hydra read YAML as Windows and editors save it, leave errors to us, and build its parser.

    `more_overrides` gets the command line's, and what composes a config from any. Its own go before those.
    From Python 3.14 on, argparse checks each help text as it is added, and one of Hydra's is no string.
    """
    compose_config, added = Hydra.compose_config, list[list[str]]()

    def composed(hydra: Hydra, config_name: str, overrides: list[str], *arguments: Any, **keywords: Any) -> Any:
        if not keywords.get("from_shell", True):
            return compose_config(hydra, config_name, overrides, *arguments, **keywords)
        if not added:  # Hydra composes twice
            added.append(more_overrides(overrides, lambda some: compose_config(hydra, config_name, some, RunMode.RUN)))
        return compose_config(hydra, config_name, [*added[0], *overrides], *arguments, **keywords)

    with (
        mock.patch.object(Hydra, "compose_config", composed),
        mock.patch.object(file_config_source, "open", _open_config, create=True),
        mock.patch.object(utils, "run_and_report", call),
        mock.patch.object(argparse._ActionsContainer, "_check_help", create=True),
    ):
        yield


def _open_config(path: str, encoding: str) -> io.StringIO:
    """Behind a byte-order mark, a comment or `---`, Hydra overlooks `# @package` and misplaces the file's keys."""
    data = Path(path).read_bytes()
    try:
        text = data.decode("utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig")
        yaml.compose(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    except (UnicodeDecodeError, yaml.YAMLError) as error:
        raise SystemExit(f"error: {path} is not valid YAML in UTF-8: {' '.join(str(error).split())}") from None
    preamble = takewhile(lambda line: line.startswith(("#", "---")) or line.isspace(), text.splitlines(True))
    header = next((line for line in preamble if line.lstrip("# ").startswith("@package ")), "")
    return io.StringIO(header + text, newline=None)
