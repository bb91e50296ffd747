"""What the pages share: one template engine, with figures inlined, and safe output."""

import base64
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jinja2
import yaml
from matplotlib.figure import Figure

from qcp_protocols import InputError

from .._files.output import replacing
from .._files.words import duration
from .style import rendered


def check_page_name(path: Path) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: the report is a web page, so its name must end in .html.")


def write_page(path: Path, template: str, on_image: Callable[[], None] = lambda: None, **values: Any) -> None:
    def image(figure: Figure) -> str:
        on_image()
        svg = rendered(figure, "svg", dpi=200)
        return f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {"image": image, "yaml": _yaml, "duration": duration}
    page = environment.get_template(template).render(version=version("qcp-lab"), **values)
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace")


def _yaml(data: object) -> str:
    return yaml.safe_dump(data, sort_keys=False, allow_unicode=True, default_flow_style=None)[:20_000]
