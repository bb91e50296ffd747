"""The Python reference, from the source of each public name. `generate.py` writes it."""

import ast
import inspect
import re
import textwrap

import qcp_drivers
import qcp_lab
import qcp_protocols

INTRODUCTION = """# Python reference

`docs/generate.py` writes this page from the code. [Python](python.md) has examples.

A `ConfigLike` is a path, a mapping or a `Config`. A `Progress` is a function that is told the share of the work that is
done. A `When` is a date, a time, or either as text. `Floats` is a NumPy array of floats. A result's
`to_json()` gives its attributes, and [JSON](json.md) says what they mean. `help()` gives every type.
"""
_WIDTH = 110
# What QCoDeS, our loop, or a driver's own channels call.
_PLUMBING = (
    *("ask_raw", "write_raw", "snapshot_base", "get_idn", "first_contact", "getting_ready", "short_exchange"),
    *("make_ready", "make_safe", "request", "identify", "query", "command", "restart", "to_json"),
)


def _definition(thing):
    return ast.parse(textwrap.dedent(inspect.getsource(inspect.unwrap(thing)))).body[0]


def _signature(function, name):
    """On one line if it fits, and else with a line for each argument."""
    arguments = re.split(r", (?=\*|\w+: )", ast.unparse(function.args))
    arguments = [re.sub(r": [^=]*=", "=", one, count=1) for one in arguments if one not in ("self", "cls", "")]
    returns = "" if function.returns is None or function.name == "__init__" else f" -> {ast.unparse(function.returns)}"
    text = f"{name}({', '.join(arguments)}){returns}"
    if len(text) > _WIDTH:
        text = "\n".join([f"{name}(", *(f"    {one}," for one in arguments), f"){returns}"])
    return text.replace("'", '"')


def _one_line(text):
    return " ".join(text.split())


def _members(kind):
    """Its public attributes and methods, with those that it inherits from our own classes."""
    found = {}
    for base in reversed([base for base in kind.__mro__ if base.__module__.startswith("qcp_")]):
        # A driver's bases hold the plumbing that QCoDeS and our loop need.
        if base is not kind and hasattr(kind, "get_idn"):
            continue
        body = _definition(base).body
        for node, after in zip(body, [*body[1:], None], strict=True):
            if isinstance(node, ast.AnnAssign):
                has_text = isinstance(after, ast.Expr) and isinstance(after.value, ast.Constant)
                text = after.value.value if has_text else ""
                found[node.target.id] = f"{node.target.id}: {ast.unparse(node.annotation)}", text
            elif isinstance(node, ast.FunctionDef):
                is_property = any("property" in ast.unparse(decorator) for decorator in node.decorator_list)
                shown = f"{node.name}: {ast.unparse(node.returns)}" if is_property else _signature(node, node.name)
                found[node.name] = shown, ast.get_docstring(node) or ""
    public = {name: one for name, one in found.items() if not name.startswith("_") and name not in _PLUMBING}
    plain = [name for name, (shown, text) in public.items() if not text and shown.startswith(f"{name}: ")]
    lines = [f"- {', '.join(f'`{name}`' for name in plain)}"] if plain else []
    return lines + [
        f"- `{_one_line(shown).replace('( ', '(').replace(', )', ')')}`{' ' if text else ''}{_one_line(text)}"
        for name, (shown, text) in public.items()
        if name not in plain
    ]


def _entry(name, thing):
    node = _definition(thing)
    call = node if isinstance(node, ast.FunctionDef) else None
    for member in node.body if isinstance(node, ast.ClassDef) else ():
        if isinstance(member, ast.FunctionDef) and member.name == "__init__":
            call = member
    parts = [f"### `{name}`", *([f"```text\n{_signature(call, name)}\n```"] if call else []), ast.get_docstring(node)]
    if inspect.isclass(thing):
        parts.append("\n".join(_members(thing)))
    return "\n\n".join(filter(None, parts))


def python_reference():
    sections = [INTRODUCTION]
    for package in (qcp_lab, qcp_protocols, qcp_drivers):
        names = sorted(package.__all__, key=lambda name: (name[0].isupper(), name))
        entries = [_entry(name, getattr(package, name)) for name in names]
        sections.append("\n\n".join([f"## `{package.__name__}`", *entries]) + "\n")
    return "\n".join(sections)
