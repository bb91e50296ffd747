"""What is wrong with a config, in sentences that name the line and say what to write instead."""

import re
from typing import Any, get_args, get_origin

from pydantic_core import ErrorDetails

from .._files.words import did_you_mean
from .document import Document, KeyPath
from .fields import KeyProblem, Section
from .model import Config
from .protocol import Point

OVERRIDDEN = 0
"""In place of a line number."""
_MAX_PROBLEMS = 5
_SPACE_AFTER_THE_COLON = "Put a space after each colon."
_BY_NAME = (
    'A config names it in text: {"angle": "mount.angle"} for an element, or {"device": "counter"} for the detector. '
    "Lend the open instrument with station=Station(mount)."
)
_SECTIONS = ("protocol", "run", "bench", "mock", "instruments", "calibration", "log", "analysis")


def explain(document: Document, errors: list[ErrorDetails]) -> str:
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
        if line == OVERRIDDEN:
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
        return path, f"is not a key. {_advice_on_a_key(path, _keys_at(path[:-1]))}"
    choices = re.findall(r"-?\w[\w-]*", re.sub(r"\bor\b", "", context.get("expected", "")))
    if "[key]" in error["loc"]:
        return path, f"is not a key. {_advice_on_a_key(path, choices)}"
    value = error["input"]
    if hasattr(value, "full_name"):
        return path, f"is the QCoDeS object {value.full_name}. {_BY_NAME}"
    shown = "empty" if value is None else f"{value!r:.60}"
    if kind == "literal_error":
        return path, f"is {shown}. {did_you_mean(str(value), choices)}"
    if advice := _advice_on_a_value(path, value, kind):
        return path, f"is {shown}. {advice}"
    if kind in ("model_type", "dict_type"):
        return path, f"is {shown}, but it takes keys and values, such as {{{_keys_at(path)[0]}: ...}}"
    reason = re.sub(r"^(Input|String|List|Tuple) should", "it must", error["msg"]).removeprefix("Value error, ")
    reason = reason.partition(", unable to parse")[0].replace("a valid tuple", "a list in brackets")
    return path, f"is {shown}, but {reason}"


def _advice_on_a_key(path: KeyPath, choices: list[str]) -> str:
    key = str(path[-1])
    if ":" in key:
        return _SPACE_AFTER_THE_COLON
    if key.isdigit():
        return "A comma within a number splits it. Write decimals with a point, and thousands without a mark."
    home = next((section for section in _SECTIONS if key in _keys_at((section,))), None)
    if home and len(path) <= 2:
        return f"Did you mean {home}.{key}? In a file, indent it beneath `{home}:`."
    return did_you_mean(key, choices)


def _advice_on_a_value(path: KeyPath, value: Any, kind: str) -> str | None:
    text = str(value).strip()
    if path == ("protocol", "guard") and text.lower() in ("none", "0", "false", "off", "no"):
        return "For no guard, write null or leave the key out."
    if not isinstance(value, str):
        return None
    if re.fullmatch(r"-?\d{1,3}(,\d{3})+", text) and kind.startswith("int"):
        return f"Write it without commas: {text.replace(',', '')}."
    if re.fullmatch(r"-?\d+,\d+", text) and kind.startswith(("int", "float")):
        return "A number here takes a decimal point and no commas."
    if re.search(r"\w:\S", text) and kind in ("model_type", "dict_type"):
        return _SPACE_AFTER_THE_COLON
    if "," in text and (kind == "tuple_type" or path in [("protocol", key) for key in Point._fields]):
        return f"A list goes into brackets: [{text[:60]}]."
    if (number := re.fullmatch(r"(-?\d+\.?\d*)\s*(%|°|[^\W\d]{1,4})", text)) and kind.startswith("float"):
        if number[2] == "%":
            return f"Write it as a share: {float(number[1]) / 100:g}."
        return "Give the number alone, in the unit that the key's name ends in."
    return None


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
