"""Lists all that a user's program can rely on, one line each: python tests/released/surface.py > COMMIT.txt

That is every public name, attribute and argument, every flag and config key, and every key or column of a result.
"""

import dataclasses
import enum
import inspect
import json
import math
import signal
import tempfile
from contextlib import chdir, suppress
from pathlib import Path

from click.testing import CliRunner

import qcp_drivers
import qcp_lab
import qcp_protocols
from qcp_lab._cli.app import app

BENCH = """name: surface
protocol: {n: 4, overlap: 0.5}
run: {trials: 400, schedule: batched, seed: 1, deadline_ms: 1}
bench: {efficiency: 0.8}
calibration: {photons: 2000}
"""


def is_ours(thing):
    return (getattr(thing, "__module__", None) or "").startswith("qcp_")


def arguments(label, function):
    """A positional argument keeps its place, and one that was optional stays so, with the same default."""
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        if argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD) or argument.name in ("self", "cls"):
            continue
        yield f"{label}({argument.name})"
        if argument.kind != argument.KEYWORD_ONLY:
            yield f"{label}({argument.name}) at place {place}"
        if argument.default is not argument.empty:
            yield f"{label}({argument.name}={argument.default!r})"


def members(kind):
    for base in kind.__mro__:
        if base not in (kind, object) and (base.__module__ == "builtins" or base.__name__ in qcp_protocols.__all__):
            yield f"{kind.__name__} is a {base.__name__}"
        if not is_ours(base):
            continue
        for name in (*vars(base), *inspect.get_annotations(base)):
            if name.startswith(("_", "model_")):
                continue
            yield f"{kind.__name__}.{name}"
            member = getattr(kind, name, None)
            if isinstance(member, enum.Enum):
                yield f"{kind.__name__}.{name} = {member.value}"
            elif inspect.isfunction(member) and is_ours(member):
                yield from arguments(f"{kind.__name__}.{name}", member)
    # Results are made by qcp_lab. Only what users make themselves has a constructor to keep.
    made_by_users = kind.__name__ in (*qcp_protocols.__all__, *qcp_drivers.__all__) or issubclass(kind, BaseException)
    if made_by_users and inspect.isfunction(kind.__init__) and not getattr(kind, "_is_protocol", False):
        yield from arguments(kind.__name__, kind.__init__)


def names():
    for package in (qcp_lab, qcp_drivers, qcp_protocols):
        for name in package.__all__:
            thing = getattr(package, name)
            yield f"{package.__name__}.{name}"
            yield from members(thing) if inspect.isclass(thing) else arguments(name, thing)


def attributes(thing):
    """Of an object that a public function gives, and of the objects within it."""
    if isinstance(thing, list | tuple | dict):
        for item in thing.values() if isinstance(thing, dict) else thing:
            yield from attributes(item)
    elif is_ours(type(thing)):
        yield from members(type(thing))
        if dataclasses.is_dataclass(thing) or hasattr(thing, "__dict__"):
            for name, value in vars(thing).items():
                if not name.startswith("_"):
                    yield f"{type(thing).__name__}.{name}"
                    yield from attributes(value)


def flags():
    for name, command in app.commands.items():
        yield f"qcp-lab {name}"
        for option in command.params:
            yield from (f"qcp-lab {name} {flag}" for flag in option.opts if flag.startswith("-"))


def config_keys(node, definitions, path="config"):
    if "$ref" in node:
        node = definitions[node["$ref"].rpartition("/")[2]]
    if "default" in node and not isinstance(node["default"], dict):
        yield f"{path} defaults to {json.dumps(node['default'])}"
    for choice in node.get("enum", []):
        yield f"{path}: {choice}"
    for name, inner in node.get("properties", {}).items():
        yield f"{path}.{name}"
        yield from config_keys(inner, definitions, f"{path}.{name}")
    for inner in node.get("anyOf", []):
        yield from config_keys(inner, definitions, path)
    for kind, suffix in (("propertyNames", " by key"), ("additionalProperties", ".*")):
        if isinstance(node.get(kind), dict):
            yield from config_keys(node[kind], definitions, path + suffix)


def json_keys(label, value):
    if isinstance(value, list):
        for item in value:
            yield from json_keys(f"{label}[]", item)
    elif isinstance(value, dict):
        for key, item in value.items():
            yield f"{label}.{key}"
            # A config's keys are listed once, from its schema.
            if key != "config":
                yield from json_keys(f"{label}.{key}", item)


def write_inputs():
    Path("c.yaml").write_text(BENCH)
    Path("scan.csv").write_text("".join(f"{a},{2 + math.cos(math.radians(4 * a))}\n" for a in range(0, 180, 10)))
    Path("tags.csv").write_text("".join(f"{t}000000,1\n{t}030000,2\n" for t in range(1, 99)))
    header = "# n: 3\n# overlap: 0.5\ntrial,change_point,position,strength,outcome\n"
    Path("violated.csv").write_text(header + "1,1,1,1,phi\n")


def printed_json():
    lines = [
        "init",
        "predict c.yaml",
        "predict configs/paper-figure-1.yaml",
        "angles --overlap 0.5 --strength 1",
        "angles configs/motorised.yaml",
        "angles configs/fast.yaml",
        "check c.yaml",
        "run c.yaml --dry-run --set mock.offsets_deg.tap=5",
        "resume logs/qcp.db",
        "analyze logs/qcp.db",
        "analyze violated.csv",
        "export logs/qcp.db --output photons.csv",
        "calibrate c.yaml",
        "fit-scan scan.csv",
        "tags tags.csv",
        "tags missing.csv",
    ]
    for line in lines:
        printed = CliRunner().invoke(app, [*line.split(), "--json"], catch_exceptions=False).stdout
        yield from json_keys(f"{line.split()[0]} --json ", json.loads(printed))


def results():
    seen = []
    (run,) = qcp_lab.analyze("logs/qcp.db")
    with suppress(qcp_lab.RunInterrupted):
        qcp_lab.run("c.yaml", progress=lambda now: seen.append(now) or signal.raise_signal(signal.SIGINT))
    with qcp_lab.emulate("configs/motorised.yaml") as emulation:
        seen.append(emulation)
        bus = emulation.config.instruments.devices["mounts"]
        mounts = qcp_drivers.ElliptecBus("surface", bus.address, **bus.init)
        yield from members(type(mounts.tap))
        mounts.close()
    seen += [run, qcp_lab.analyze("violated.csv"), qcp_lab.predict("c.yaml"), qcp_lab.check("c.yaml")]
    seen += [qcp_lab.calibrate("c.yaml"), qcp_lab.fit_scan("scan.csv"), qcp_lab.summarize_tags("tags.csv")]
    seen += [qcp_lab.load_config("configs/time-tags.yaml"), qcp_lab.RunFailed(""), qcp_lab.RunInterrupted("")]
    yield from attributes(seen)
    for method in ("by_change_point", "responses", "drift"):
        yield from (f"RunResult.{method}() has {column}" for column in getattr(run, method)())
    yield from (f"angle_table() has {column}" for column in qcp_lab.angle_table("configs/motorised.yaml"))
    yield from (f"figures() has {name}" for name in qcp_lab.figures(run))


def surface():
    """This writes into the working folder."""
    write_inputs()
    schema = qcp_lab.Config.model_json_schema()
    return {*names(), *flags(), *config_keys(schema, schema["$defs"]), *printed_json(), *results()}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        print(*sorted(surface()), sep="\n")
