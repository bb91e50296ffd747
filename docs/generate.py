"""Writes the config's page and JSON Schema, and the Python reference: python docs/generate.py"""

import json
from pathlib import Path

from qcp_lab import Config

ROOT = Path(__file__).parent.parent
INTRODUCTION = """# Config

A config is a YAML file that describes one experiment. `qcp-lab init` writes examples. Only two keys are required:

```yaml
protocol:
  n: 31
  overlap: 0.5
```

Whatever you leave out is that of a perfect, simulated bench. A name such as `protocol.n` means the key `n` in the
section `protocol`. Some keys take a value by detector (`zero`, `phi`, `inconclusive`, `conclusive`), or by
element (`prepare`, `tap`, `input`, `filter`, `analyzer`, `phase`):

```yaml
bench:
  efficiency: {zero: 0.6, phi: 0.55, inconclusive: 0.62}
```

- `--set run.trials=500` overrides a key for one command. The value is YAML too.
- A key's name ends in its unit: `_s`, `_ns`, `_hz`, `_deg`, `_v` and so on.
- A relative path starts at the config's folder, even if the working folder changes after loading.
- Letter case does not matter in a choice. Numbers read as in a QCoDeS station file, such as `1e4` and `0x0403`.
- From Python, NumPy's arrays and numbers serve too.
- An unknown or repeated key is an error. See [the limits](files.md#limits) on files.
- An editor with the YAML language server can complete and check the keys. The first line of each example tells it how.

<!-- docs/generate.py writes this page and configs/schema.json from the models. -->
"""
BY_KEY = {"`zero`": "by detector", "`herald`": "by detector, and `herald`", "`prepare`": "by element"}


def schema():
    return Config.model_json_schema()


def _sections(node, definitions):
    """The sections that a key holds, each with what its name adds to the path."""
    if "$ref" in node:
        return [("", definitions[node["$ref"].rpartition("/")[2]])]
    if isinstance(node.get("additionalProperties"), dict):
        return [(".NAME", found) for _, found in _sections(node["additionalProperties"], definitions)]
    return [found for option in node.get("anyOf", []) for found in _sections(option, definitions)]


def _kind(node):
    if "anyOf" in node:
        return ", or ".join(dict.fromkeys(filter(None, map(_kind, node["anyOf"]))))
    if "enum" in node or "const" in node:
        return ", ".join(f"`{choice}`" for choice in node.get("enum") or [node["const"]])
    if node.get("type") == "object":
        if "propertyNames" not in node:
            return "keys and values"
        keys = _kind(node["propertyNames"])
        return next((name for first, name in BY_KEY.items() if keys.startswith(first)), f"a value for each of {keys}")
    if (node.get("minimum"), node.get("maximum")) == (0, 1):
        return "0 to 1"
    return {"null": "", "array": "list", "string": "text", "boolean": "true or false"}.get(node["type"], node["type"])


def _page(path, section, definitions):
    lines, nested = [], []
    for name, node in section["properties"].items():
        inner = [
            (f"{path}.{name}{more}".lstrip("."), s) for more, s in _sections(node, definitions) if "properties" in s
        ]
        nested += inner
        if not inner and not (path == "mock" and name in definitions["BenchConfig"]["properties"]):
            default = "required" if name in section.get("required", []) else json.dumps(node["default"])
            default = "" if default in ("null", "{}", "[]") else default.strip('"')
            meaning = node["description"].replace("|", r"\|")
            lines.append(f"| `{name}` | {_kind(node)} | {default} | {meaning} |")
    heading = [f"## `{path}`\n", f"{section['description']}\n"] if path else []
    table = ["| Key | Takes | Default | Meaning |", "|---|---|---|---|", *lines, ""]
    return "\n".join([*heading, *table, *(_page(*entry, definitions) for entry in nested)])


def reference():
    return f"{INTRODUCTION}\n{_page('', schema(), schema()['$defs'])}"


if __name__ == "__main__":
    from signatures import python_reference

    (ROOT / "docs" / "config.md").write_text(reference(), encoding="utf-8")
    (ROOT / "configs" / "schema.json").write_text(json.dumps(schema(), indent=1) + "\n", encoding="utf-8")
    (ROOT / "docs" / "reference.md").write_text(python_reference(), encoding="utf-8")
