"""A run from elsewhere may not import code or choose where to write. One that this user made may.

A config that does either is sealed with a key in the user's cache directory, as Jupyter signs notebooks.
"""

import hmac
import json
import os
import re
import secrets
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from risnet.support.atomic import atomic_write

HARMLESS_TARGETS = re.compile(
    r"risnet\.([A-Z]\w+|pretrained|solver|training\.warm_cosine|experiments\.data\.\w+(Channels|Downlinks)|experiments\.recorded\.RecordedPilots)"
    r"|torch\.optim\.(lr_scheduler\.)?[A-Z]\w+"
    r"|lightning\.pytorch\.(callbacks\.[A-Z]\w+|loggers\.(TensorBoard|CSV)Logger)"
)
WRITERS = ("trainer", "logger", "callbacks")
PLACES = re.compile(r"dir|path|uri|file|_args_")  # in the names of their arguments
PLAIN_TEXT = re.compile(r"(\w[\w:-]*(/\w+)?)?")  # such as "val/objective"; nothing that leads out of a directory


def sealed(record: dict[str, Any]) -> dict[str, Any]:
    """The record with a seal, if it needs one and the key can be kept."""
    if next(_risks(record["config"]), None) is None and not record["config"]["allow"]:
        return record
    with suppress(OSError, RuntimeError):  # another process came first, or there is no home to write to
        if not _key_file().exists():
            with atomic_write(_key_file()) as temporary:
                temporary.touch(mode=0o600)
                temporary.write_text(secrets.token_hex(32))
    return record | {"seal": _seal(record)}


def is_sealed(record: Mapping[str, Any]) -> bool:
    """Whether this user made the record, as it is."""
    seal = _seal(record)
    return seal is not None and hmac.compare_digest(str(record.get("seal")).encode(), seal.encode())


def refuse_risks(config: Mapping[str, Any], typed: Mapping[str, Any], origin: Path) -> None:
    """Refuse what could run code or write elsewhere, unless the command line (`typed`) asks for it too."""
    wanted = set(_risks(typed))
    for key, value in _risks(config):
        if (key, value) not in wanted and not (key.endswith("._target_") and value in typed["allow"]):
            advice = f"pass 'allow=[{value}]'" if key.endswith("._target_") else "repeat that setting"
            raise ValueError(
                f"{origin} is not known to be yours, and its {key}={value} could run code or write outside the run; "
                f"if you trust it, {advice}"
            )


def _risks(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(value, dict | list):
        for name, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _risks(item, f"{key}.{name}" if key else str(name))
    elif key.endswith("._target_"):
        if not HARMLESS_TARGETS.fullmatch(str(value)):
            yield key, str(value)
    elif key.split(".")[-1] == "objective" and not (str(value).isidentifier() or value == "${objective}"):
        yield key, str(value)
    elif key.split(".")[0] in WRITERS and isinstance(value, str):
        if PLACES.search(key) or not PLAIN_TEXT.fullmatch(value):
            yield key, value
    elif isinstance(value, str) and re.search(r"\$\{[^}]*:", value):  # a resolver can build a config of its own
        yield key, value


def _seal(record: Mapping[str, Any]) -> str | None:
    try:
        key = _key_file().read_bytes()
    except (OSError, RuntimeError):
        return None
    text = json.dumps([record.get(part) for part in ("config", "groups", "directories")], default=str)
    return hmac.new(key, text.encode(), "sha256").hexdigest()


def _key_file() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "risnet" / "key"
