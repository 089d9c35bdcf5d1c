"""Faults of Hydra 1.3, for which it has no hook."""

import argparse
import codecs
import io
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import takewhile
from operator import call
from pathlib import Path
from unittest import mock

import yaml
from hydra._internal import utils
from hydra._internal.core_plugins import file_config_source


@contextmanager
def mended_hydra() -> Iterator[None]:
    """Let Hydra read YAML as Windows and editors save it, leave errors to us, and build its parser.

    From Python 3.14 on, argparse checks each help text as it is added, and one of Hydra's is no string.
    """
    with (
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
        yaml.compose(text)
    except (UnicodeDecodeError, yaml.YAMLError) as error:
        raise SystemExit(f"error: {path} is not valid YAML in UTF-8: {' '.join(str(error).split())}") from None
    preamble = takewhile(lambda line: line.startswith(("#", "---")) or line.isspace(), text.splitlines(True))
    header = next((line for line in preamble if line.lstrip("# ").startswith("@package ")), "")
    return io.StringIO(header + text, newline=None)
