"""From a file or a mapping to a checked `Config`, with errors that name the line."""

import copy
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, get_args, get_origin

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from qcp_protocols import InputError
from qcp_protocols._theory.measurement import DETECTORS

from .._files.kinds import HEAD_BYTES, refuse_other_kinds
from .._files.text import decode, read_bytes
from .._files.words import did_you_mean
from .document import Document, KeyPath, parse_yaml
from .fields import KeyProblem, Section
from .model import Config

MAX_MB = 4
ConfigLike = Config | Mapping[str, Any] | str | os.PathLike[str]
_MAX_PROBLEMS = 5
_OVERRIDDEN = 0
"""In place of a line number."""


def load_config(config: ConfigLike, overrides: Mapping[str, Any] | None = None) -> Config:
    """A YAML file, a mapping or a `Config`, with dotted keys such as `run.trials` overridden."""
    if isinstance(config, Config) and not overrides:
        return config
    return validate(*_document(config), overrides)


def configs_by_n(config: ConfigLike, overrides: Mapping[str, Any] | None = None) -> tuple[list[Config], bool]:
    """One config for each n, and whether `protocol.n` was a list. Only a prediction takes one."""
    document, folder = _document(config)
    if isinstance(document.data, dict):
        for dotted, value in (overrides or {}).items():
            _override(document, dotted, value)
        protocol = document.data.get("protocol")
        if isinstance(protocol, dict) and isinstance(protocol.get("n"), list) and protocol["n"]:
            return [validate(copy.deepcopy(document), folder, {"protocol.n": n}) for n in protocol["n"]], True
    return [validate(document, folder)], False


def _document(config: ConfigLike) -> tuple[Document, Path]:
    """With the folder at which its relative paths start."""
    if isinstance(config, Config):
        return Document("The config", config.model_dump(mode="json", exclude_unset=True)), config.folder
    if isinstance(config, Mapping):
        return Document("The config", copy.deepcopy(dict(config))), Path()
    path = Path(config)
    refuse_other_kinds(read_bytes(path, limit_mb=MAX_MB, head=HEAD_BYTES), path)
    return parse_yaml(decode(read_bytes(path, limit_mb=MAX_MB), path), str(path)), path.parent


def validate(document: Document, folder: Path, overrides: Mapping[str, Any] | None = None) -> Config:
    if not isinstance(document.data, dict):
        what = "is empty" if document.data is None else "is not a set of keys and values"
        raise InputError(f"{document.source} {what}. A config needs protocol.n and protocol.overlap.")
    for dotted, value in (overrides or {}).items():
        _override(document, dotted, value)
    try:
        config = Config.model_validate(document.data)
    except ValidationError as error:
        raise InputError(_explain(document, error.errors())) from None
    config._folder = folder
    return config


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """From `run.trials=500`, with the value in YAML."""
    overrides = {}
    for assignment in assignments:
        dotted, equals, value = assignment.partition("=")
        if not equals or not dotted.strip():
            raise InputError(f"--set takes KEY=VALUE, such as run.trials=500, not {assignment!r}.")
        overrides[dotted.strip()] = parse_yaml(value, f"--set {dotted}").data
    return overrides


def _override(document: Document, dotted: str, value: Any) -> None:
    *parents, last = dotted.split(".")
    section = document.data
    for parent in parents:
        if section.get(parent) is None:
            section[parent] = {}
        elif parent in ("efficiency", "efficiency_error", "dark_rate_hz") and not isinstance(section[parent], dict):
            section[parent] = dict.fromkeys(DETECTORS, section[parent])
        if not isinstance(section[parent], dict):
            raise InputError(f"{dotted} cannot be set, because {parent} has no keys of its own.")
        # The section may be the caller's own, or may stand in a second place too, as a YAML alias does.
        section[parent] = dict(section[parent])
        section = section[parent]
    section[last] = value
    path = (*parents, last)
    document.lines = {at: line for at, line in document.lines.items() if at[: len(path)] != path}
    document.lines[path] = _OVERRIDDEN


def _explain(document: Document, errors: list[ErrorDetails]) -> str:
    problems: dict[KeyPath, str] = {}
    # A misspelt key is also a missing one, and the misspelling is the news.
    misspelt_in = {error["loc"][:-1] for error in errors if error["type"] == "extra_forbidden"}
    # Where a key has several forms, the one that got furthest is the one that was meant.
    for error in sorted(errors, key=lambda error: error["type"].endswith("_type") or error["type"] == "literal_error"):
        if error["type"] != "missing" or error["loc"][:-1] not in misspelt_in:
            path, problem = _describe(document, error)
            if not any(known[: len(path)] == path for known in problems) or error["type"] == "missing":
                problems[path] = problem
    lines = []
    for path, problem in list(problems.items())[:_MAX_PROBLEMS]:
        where = _place(document, path)
        name = "".join(f" (item {part + 1})" if isinstance(part, int) else f".{part}" for part in path)[1:]
        lines.append(f"{where}: {name} {problem}{'' if problem[-1] in '.?' else '.'}")
    return "\n".join(lines)


def _place(document: Document, path: KeyPath) -> str:
    """The file and line of this key, or of the nearest one around it."""
    for length in range(len(path), 0, -1):
        line = document.lines.get(path[:length])
        if line == _OVERRIDDEN:
            return f"{document.source}, as overridden"
        if line is not None:
            return f"{document.source}, line {line}"
    return document.source


def _describe(document: Document, error: ErrorDetails) -> tuple[KeyPath, str]:
    path, kind, context = _path_in(document.data, error["loc"]), error["type"], error.get("ctx", {})
    if isinstance(problem := context.get("error"), KeyProblem):
        return (*path, *filter(None, problem.key.split("."))), str(problem)
    if kind == "missing":
        return (*path, error["loc"][-1]), "is missing"
    if kind == "extra_forbidden":
        return path, f"is not a key. {did_you_mean(str(path[-1]), _keys_at(path[:-1]))}"
    choices = re.findall(r"-?\w[\w-]*", re.sub(r"\bor\b", "", context.get("expected", "")))
    if "[key]" in error["loc"]:
        return path, f"is not a key. {did_you_mean(str(path[-1]), choices)}"
    value = error["input"]
    shown = "empty" if value is None else f"{value!r:.60}"
    if kind == "literal_error":
        return path, f"is {shown}. {did_you_mean(str(value), choices)}"
    if isinstance(value, str) and re.fullmatch(r"-?\d+,\d+", value):
        return path, f"is {shown}, but a number here takes a decimal point and no commas"
    if kind in ("model_type", "dict_type"):
        return path, f"is {shown}, but it takes keys and values, such as {{{_keys_at(path)[0]}: ...}}"
    reason = re.sub(r"^(Input|String|List|Tuple) should", "it must", error["msg"]).removeprefix("Value error, ")
    return path, f"is {shown}, but {reason}"


def _path_in(data: Any, location: KeyPath) -> KeyPath:
    """The location without the names of types that pydantic puts in for a key with several forms."""
    path = []
    for part in location:
        if (isinstance(data, dict) and part in data) or (isinstance(data, list) and part in range(len(data))):
            path.append(part)
            data = data[part]  # type: ignore[index]
    return tuple(path)


def _keys_at(path: KeyPath) -> list[str]:
    section: Any = Config
    for part in path:
        if isinstance(section, type) and issubclass(section, Section):
            section = section.model_fields[str(part)].annotation
            if type(None) in get_args(section):
                section = get_args(section)[0]
        else:
            section = get_args(section)[1]
    if get_origin(section) is dict:
        return re.findall(r"'(\w+)'", str(get_args(section)[0])) or ["name"]
    return list(section.model_fields)
