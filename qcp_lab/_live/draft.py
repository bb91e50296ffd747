"""A config as it is being edited. Its other keys and its comments stay as they are."""

import io
import json
import re
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError
from ruamel.yaml.scalarstring import DoubleQuotedScalarString

from qcp_protocols import InputError

from .._config.document import Document, parse_yaml
from .._config.loading import MAX_MB, parse_overrides, validate
from .._config.model import Config
from .._files.text import decode, read_bytes
from .folder import value_at


class Draft:
    def __init__(self, source: Path, path: Path, overrides: dict[str, Any]) -> None:
        """`path` is where it would be saved. The overrides lie over it, and are not saved."""
        self.path, self.source, self._given = path, source, overrides
        self.edits: dict[str, str] = {}
        """By dotted key, as typed. An empty one takes its key out."""

    @property
    def overrides(self) -> dict[str, Any]:
        return {key: value for key, value in self._given.items() if key not in self.edits}

    def typed(self, key: str) -> str:
        if key in self.edits:
            return self.edits[key]
        value = self._given.get(key, value_at(parse_yaml(self._original(), self.source.name).data, key))
        return "" if value is None else value if isinstance(value, str) else json.dumps(value).replace('"', "")

    def text(self) -> str:
        yaml, written = YAML(), io.StringIO()
        yaml.preserve_quotes, yaml.width = True, 4096
        try:
            document = yaml.load(self._original())
            for key, typed in self.edits.items():
                *parents, last = key.split(".")
                section = document
                for parent in parents:
                    section[parent] = section.get(parent) or {}
                    section = section[parent]
                if not typed.strip():
                    section.pop(last, None)
                elif last in ("name", "address"):
                    section[last] = DoubleQuotedScalarString(typed.strip())
                elif last == "trials" and re.fullmatch(r"\d+[.,]\d{3}", typed.strip()):
                    raise InputError(f"Type the trials as digits alone, such as 10000. {typed!r} is unclear.")
                else:
                    # It is refused as `--set` would refuse it.
                    parse_overrides([f"{key}={typed}"])
                    section[last] = yaml.load(typed)
            yaml.dump(document, written)
        except InputError:
            raise
        except (YAMLError, ValueError) as error:
            raise InputError(f"{self.source.name} cannot be changed here. Use an editor. {error}") from error
        return written.getvalue()

    def config(self) -> Config:
        document = parse_yaml(self.text(), self.path.name)
        if self.edits:
            # What was typed is on no line of any file yet.
            document = Document("Set up", document.data)
        return validate(document, self.path.parent, self.overrides)

    def _original(self) -> str:
        return decode(read_bytes(self.source, limit_mb=MAX_MB), self.source)
