"""YAML to plain data, within limits and with the line of each key. No tag is honoured, so no code can run."""

import logging
import re
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import yaml

from qcp_protocols import InputError

MAX_DEPTH = 12
MAX_VALUES = 200_000
KeyPath = tuple[str | int, ...]
_TAG = "tag:yaml.org,2002:"
# YAML 1.2, as in a QCoDeS station file. PyYAML's own rules read 1e-3 as text, 010 as eight, and `no` as false.
_SCALARS = {
    "null": r"(?i:~|null|)",
    "bool": r"(?i:true|false)",
    "int": r"[-+]?([0-9][0-9_]{0,30}|0x(_?[0-9a-fA-F]){1,64}|0o(_?[0-7]){1,64}|0b(_?[01]){1,64})",
    "float": r"[-+]?([0-9][0-9_]*(\.[0-9_]*)?|\.[0-9][0-9_]*)([eE][-+]?[0-9]+)?|(?i:[-+]?\.inf|\.nan)",
}
_TEXT_KEYS = re.compile(r"name|log\.database|calibration\.(use|folder)|instruments\.devices\.\w+\.address")
_GROUPED, _LARGE = re.compile(r"[1-9][0-9]{0,2}\.[0-9]00"), re.compile(r"(trials|photons|_hz|^n)$")
# Text from a web page or a word processor may have no-break spaces in its indentation, and after a colon.
_PASTED_SPACES = re.compile(r"(?:^|(?<=:))[ \xa0]+", re.MULTILINE)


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
        loader: Any = _Loader(text, document)
        while loader.check_node():
            start, node = loader.peek_event(), loader.get_node()
            if document.data is None:
                loader.inspect(node, at)
                document.data = loader.construct_document(node)
            elif node.tag != _TAG + "null":
                raise loader.error(start, "a second YAML document starts here, and a config is one.")
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        advice = " Indent with spaces, not tabs." if "\t" in "".join(text.split("\n")[line - 1 : line]) else ""
        if not advice and re.search("expected (key|<block end>)|mapping values", str(error.problem)):
            advice = " Check the indentation: the keys of one section start in the same column."
        raise InputError(f"{source}, line {line}: this is not valid YAML: {error.problem}.{advice}") from error
    except (yaml.YAMLError, UnicodeError) as error:
        raise InputError(f"{source} is not valid YAML: {str(error).splitlines()[0]}.") from error
    return document


class _Loader(yaml.composer.Composer, yaml.CSafeLoader):
    """The composer is Python's, because deep nesting overflows the stack of the one in C."""

    yaml_implicit_resolvers = {None: [(_TAG + kind, re.compile(f"({form})$")) for kind, form in _SCALARS.items()]}  # noqa: RUF012

    def __init__(self, text: str, document: Document) -> None:
        yaml.CSafeLoader.__init__(self, text)
        yaml.composer.Composer.__init__(self)
        self._document, self._seen = document, set[yaml.Node]()
        self._depth = self._values = 0

    def error(self, place: Any, problem: str) -> InputError:
        return InputError(f"{self._document.source}, line {place.start_mark.line + 1}: {problem}")

    def compose_node(self, parent: Any, index: Any) -> Any:
        event: Any = self.peek_event()
        self._limit_the_depth(event, self._depth)
        if not isinstance(event, yaml.AliasEvent):
            if event.tag not in (None, _TAG + "str"):
                raise self.error(event, "a config takes plain values, and no YAML tags.")
            # YAML lets an anchor be defined again, and PyYAML does not.
            self.anchors.pop(event.anchor, None)
        self._depth += 1
        node = super().compose_node(parent, index)
        self._depth -= 1
        return node

    def inspect(self, node: yaml.Node, path: KeyPath) -> None:
        """Follows aliases, to count what they expand to. Lines and doubts are of a node's first place alone."""
        self._limit_the_depth(node, len(path))
        self._values += 1
        if self._values > MAX_VALUES:
            raise self.error(node, f"with its aliases expanded, the config passes the limit of {MAX_VALUES:,} values.")
        is_new = node not in self._seen
        self._seen.add(node)
        if isinstance(node, yaml.MappingNode):
            if is_new:
                self._note_the_keys(node, path)
            for key, value in node.value:
                self.inspect(value, (*path, key.value))
        elif isinstance(node, yaml.SequenceNode):
            for index, item in enumerate(node.value):
                self.inspect(item, (*path, index))
            if is_new:
                self._doubt_the_commas(node.value)
        elif is_new and node.tag in (_TAG + "int", _TAG + "float"):
            if _TEXT_KEYS.fullmatch(".".join(map(str, path))):
                node.tag = _TAG + "str"
            elif _GROUPED.fullmatch(node.value) and path and _LARGE.search(str(path[-1])):
                self._warn(node, f"{path[-1]} is read as {float(node.value):g}. Write thousands without a point.")

    def _limit_the_depth(self, place: Any, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise self.error(place, f"the nesting is deeper than the limit of {MAX_DEPTH} levels.")

    def _note_the_keys(self, mapping: yaml.MappingNode, path: KeyPath) -> None:
        lines = self._document.lines
        for key, _ in mapping.value:
            if not isinstance(key, yaml.ScalarNode):
                raise self.error(key, "a key must be a plain name.")
            here = (*path, key.value)
            if here in lines:
                raise self.error(key, f"{'.'.join(map(str, here))} is a duplicate of the key on line {lines[here]}.")
            lines[here] = key.start_mark.line + 1
            key.tag = _TAG + ("merge" if key.value == "<<" else "str")

    def _doubt_the_commas(self, items: list[Any]) -> None:
        """In `[100, 2,500]`, only one of the commas has no space after it."""
        if not all(isinstance(item, yaml.ScalarNode) and item.value.isdigit() for item in items):
            return
        tight = [(one, other) for one, other in pairwise(items) if other.start_mark.index == one.end_mark.index + 1]
        for one, other in tight:
            if len(tight) < len(items) - 1 and len(other.value) == 3:
                self._warn(one, f"{one.value},{other.value} is read as two numbers. Write thousands without a comma.")

    def _warn(self, node: yaml.Node, doubt: str) -> None:
        logging.getLogger(__name__).warning("%s", self.error(node, doubt))


_Loader.add_constructor(_TAG + "int", lambda _, node: _integer(node.value.replace("_", "")))


def _integer(text: str) -> int:
    return int(text) if text.lstrip("+-").isdigit() else int(text, base=0)
