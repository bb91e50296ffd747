"""YAML to plain data, within limits and with the line of each key. No tag is honoured, so no code can run."""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import yaml

from qcp_protocols import InputError

MAX_DEPTH = 12
MAX_VALUES = 200_000
KeyPath = tuple[str | int, ...]
# YAML 1.2's numbers. PyYAML's own rules read 1e-3 as text and 010 as eight.
_INTEGER = re.compile(r"[-+]?[0-9][0-9_]{0,30}")
_FLOAT = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_GROUPED, _LARGE = re.compile(r"[1-9][0-9]{0,2}\.[0-9]00"), re.compile(r"(trials|photons|_hz|^n)$")
# Text from a web page or a word processor may have no-break spaces in its indentation, and after a colon.
_PASTED_SPACES = re.compile(r"(?:^|(?<=:))[ \xa0]+", re.MULTILINE)
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_WORDS_FOR_FLOATS = {".nan": "nan", ".inf": "inf", "+.inf": "inf", "-.inf": "-inf"}


@dataclass
class Document:
    source: str
    data: Any = None
    lines: dict[KeyPath, int] = field(default_factory=dict)


def parse_yaml(text: str, source: str, at: KeyPath = ()) -> Document:
    """`at` is the key whose value the text is."""
    document = Document(source)
    text = _PASTED_SPACES.sub(lambda found: " " * len(found[0]), text)
    try:
        events = iter(yaml.parse(text, Loader=getattr(yaml, "CSafeLoader", yaml.SafeLoader)))
        builder = _Builder(document, events)
        for event in events:
            if isinstance(event, yaml.DocumentStartEvent):
                found = builder.build(next(events), at)
                if found is not None and document.data is not None:
                    raise builder.error(event, "a second YAML document starts here, and a config is one.")
                document.data = document.data if found is None else found
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        advice = " Indent with spaces, not tabs." if "\t" in "".join(text.split("\n")[line - 1 : line]) else ""
        if not advice and re.search("expected (key|<block end>)|mapping values", str(error.problem)):
            advice = " Check the indentation: the keys of one section start in the same column."
        raise InputError(f"{source}, line {line}: this is not valid YAML: {error.problem}.{advice}") from error
    except (yaml.YAMLError, UnicodeError) as error:
        raise InputError(f"{source} is not valid YAML: {str(error).splitlines()[0]}.") from error
    return document


class _Builder:
    def __init__(self, document: Document, events: Iterator[Any]) -> None:
        self._document, self._events = document, events
        self._anchors: dict[str, Any] = {}
        self._values = 0

    def error(self, event: Any, problem: str) -> InputError:
        return InputError(f"{self._document.source}, line {event.start_mark.line + 1}: {problem}")

    def build(self, event: Any, path: KeyPath) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self.error(event, f"the alias *{event.anchor} has no finished anchor before it.")
            return self._copy(event, self._anchors[event.anchor], len(path))
        self._count(event, len(path))
        if event.tag not in (None, "tag:yaml.org,2002:str"):
            raise self.error(event, "a config takes plain values, and no YAML tags.")
        if isinstance(event, yaml.ScalarEvent):
            value = event.value if event.style or event.tag else plain_value(event.value)
            if isinstance(value, float) and _GROUPED.fullmatch(event.value) and path and _LARGE.search(str(path[-1])):
                self._warn(event, f"{path[-1]} is read as {value:g}. Write thousands without a point.")
            # A name such as 1.10 or 007 is no number.
            value = event.value if path == ("name",) and type(value) in (int, float) else value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self._list(path)
        else:
            value = self._mapping(path)
        if event.anchor:
            self._anchors[event.anchor] = value
        return value

    def _warn(self, event: Any, doubt: str) -> None:
        logging.getLogger(__name__).warning("%s", self.error(event, doubt))

    def _list(self, path: KeyPath) -> list[Any]:
        values, events = list[Any](), list[Any]()
        while not isinstance(event := next(self._events), yaml.SequenceEndEvent):
            values.append(self.build(event, (*path, len(values))))
            events.append(event)
        if all(isinstance(event, yaml.ScalarEvent) and event.value.isdigit() for event in events):
            # In `[100, 2,500]`, only one of the commas has no space after it.
            tight = [
                (one, other) for one, other in pairwise(events) if other.start_mark.index == one.end_mark.index + 1
            ]
            for one, other in tight if len(tight) < len(values) - 1 else ():
                if len(other.value) == 3:
                    self._warn(
                        one, f"{one.value},{other.value} is read as two numbers. Write thousands without a comma."
                    )
        return values

    def _mapping(self, path: KeyPath) -> dict[str, Any]:
        own: dict[str, Any] = {}
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                raise self.error(event, "a key must be a plain name.")
            here = (*path, event.value)
            if event.value in own:
                dotted = ".".join(map(str, here))
                raise self.error(event, f"{dotted} is a duplicate of the key on line {self._document.lines[here]}.")
            self._document.lines[here] = event.start_mark.line + 1  # type: ignore[union-attr]
            own[event.value] = self.build(next(self._events), here)
        inherited = own.pop("<<", {})
        for parent in inherited if isinstance(inherited, list) else [inherited]:
            if not isinstance(parent, dict):
                raise self.error(event, "<< merges mappings only.")
            own = parent | own
        return own

    def _copy(self, event: Any, value: Any, depth: int) -> Any:
        self._count(event, depth)
        if isinstance(value, dict):
            return {key: self._copy(event, item, depth + 1) for key, item in value.items()}
        return [self._copy(event, item, depth + 1) for item in value] if isinstance(value, list) else value

    def _count(self, event: Any, depth: int) -> None:
        self._values += 1
        if depth > MAX_DEPTH:
            raise self.error(event, f"the nesting is deeper than the limit of {MAX_DEPTH} levels.")
        if self._values > MAX_VALUES:
            raise self.error(event, f"with its aliases expanded, the config passes the limit of {MAX_VALUES:,} values.")


def plain_value(text: str) -> Any:
    word = text.lower()
    if word in _WORDS:
        return _WORDS[word]
    if _INTEGER.fullmatch(text):
        return int(text.replace("_", ""))
    if word in _WORDS_FOR_FLOATS or _FLOAT.fullmatch(text):
        return float(_WORDS_FOR_FLOATS.get(word, text))
    return text
