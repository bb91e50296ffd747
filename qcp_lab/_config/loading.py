"""From a file or a mapping to a checked `Config`, with errors that name the line."""

import logging
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from qcp_protocols import InputError

from .._files.kinds import HEAD_BYTES, refuse_other_kinds
from .._files.text import decode, read_bytes
from .document import Document, parse_yaml
from .fields import BY_DETECTOR, EVERY_OTHER
from .model import Config, Source
from .plausible import implausible
from .problems import OVERRIDDEN, explain

MAX_MB = 4
ConfigLike = Config | Mapping[str, Any] | str | os.PathLike[str]


def load_config(config: ConfigLike, overrides: Mapping[str, Any] | None = None) -> Config:
    """A YAML file, a mapping or a `Config`, with dotted keys such as `run.trials` overridden."""
    said = []
    if isinstance(config, Config):
        if not overrides:
            return config
        document = Document("The config", config.model_dump(mode="json", exclude_unset=True))
        loaded = validate(document, config.folder, overrides)
        loaded._source = Source(config._source.file, (*config._source.overridden, *overrides))
        said = implausible(config)
    elif isinstance(config, Mapping):
        loaded = validate(Document("The config", _plain(config)), Path(), overrides)
    else:
        path = Path(config)
        refuse_other_kinds(read_bytes(path, limit_mb=MAX_MB, head=HEAD_BYTES), path)
        document = parse_yaml(decode(read_bytes(path, limit_mb=MAX_MB), path), str(path))
        loaded = validate(document, path.parent, overrides)
        loaded._source = Source(path.absolute(), tuple(overrides or ()))
    for doubt in implausible(loaded):
        if doubt not in said:
            logging.getLogger(__name__).warning("%s", doubt)
    return loaded


def _plain(value: Any) -> Any:
    """A copy, with Python's lists and numbers in place of NumPy's."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    return list(map(_plain, value)) if isinstance(value, list) else value


def validate(document: Document, folder: Path, overrides: Mapping[str, Any] | None = None) -> Config:
    if not isinstance(document.data, dict):
        what = "is empty" if document.data is None else "is not a set of keys and values"
        raise InputError(f"{document.source} {what}. A config needs protocol.n and protocol.overlap.")
    for dotted, value in (overrides or {}).items():
        _override(document, dotted, _plain(value))
    try:
        config = Config.model_validate(document.data)
    except ValidationError as error:
        raise InputError(explain(document, error.errors())) from None
    config._folder = folder.absolute()
    return config


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """From `run.trials=500`, with the value in YAML."""
    overrides = {}
    for assignment in assignments:
        dotted, equals, value = assignment.partition("=")
        if not equals or not dotted.strip():
            raise InputError(f"--set takes KEY=VALUE, such as run.trials=500, not {assignment!r}.")
        overrides[dotted.strip()] = parse_yaml(value, f"--set {dotted}", tuple(dotted.strip().split("."))).data
    return overrides


def _override(document: Document, dotted: str, value: Any) -> None:
    *parents, last = dotted.split(".")
    section = document.data
    for parent in parents:
        if section.get(parent) is None:
            section[parent] = {}
        elif parent in BY_DETECTOR and not isinstance(section[parent], dict):
            section[parent] = {EVERY_OTHER: section[parent]}
        if not isinstance(section[parent], dict):
            raise InputError(f"{dotted} cannot be set, because {parent} has no keys of its own.")
        # The section may be the caller's own, or may stand in a second place too, as a YAML alias does.
        section[parent] = dict(section[parent])
        section = section[parent]
    section[last] = value
    path = (*parents, last)
    document.lines = {at: line for at, line in document.lines.items() if at[: len(path)] != path}
    document.lines[path] = OVERRIDDEN
