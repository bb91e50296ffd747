"""The example configs, for a new folder."""

import os
from pathlib import Path

from .._files.output import replacing


def shipped(folder: str) -> Path:
    """What the wheel holds of one of the checkout's folders."""
    package = Path(__file__).parent.parent
    in_wheel = package / "_shipped" / folder
    return in_wheel if in_wheel.is_dir() else package.with_name(folder)


def init(folder: str | os.PathLike[str] = ".") -> dict[Path, bool]:
    """Copy the examples, and their JSON Schema for editors, to `folder/configs`.

    Gives each file and whether it was written: none is overwritten.
    """
    examples = shipped("configs")
    written = {}
    for example in [*sorted(examples.glob("*.yaml")), examples / "schema.json"]:
        target = Path(folder) / "configs" / example.name
        written[target] = not target.exists()
        if written[target]:
            with replacing(target) as draft:
                draft.write_bytes(example.read_bytes())
    return written
