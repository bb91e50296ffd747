"""Importing a driver. Python keeps one module of each name, but each config has its own modules beside it."""

import pkgutil
import site
import sys
import sysconfig
from importlib import import_module
from pathlib import Path
from types import ModuleType

import qcodes

# Our dependencies may also lie in a folder on PYTHONPATH, as after `pip install --target`.
_DEPENDENCIES = Path(qcodes.__file__).parents[1]
_INSTALLED = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages(), str(_DEPENDENCIES)]
_OURS = {"__main__", "qcp_lab", "qcp_drivers", "qcp_protocols"}
_from_beside_a_config: set[str] = set()


def import_beside(name: str, folder: Path) -> ModuleType:
    """An installed package comes first, then the folder, and then the rest of Python's path."""
    beside = {module.name for module in pkgutil.iter_modules([str(folder)])}
    others = {top for top, home in _homes((beside | _from_beside_a_config) - _OURS) if home != folder}
    for loaded in [loaded for loaded in sys.modules if _top(loaded) in others]:
        del sys.modules[loaded]
    before = set(map(_top, sys.modules))
    first = [entry for entry in sys.path if _is_installed(entry) or _top(name) not in beside] + [str(folder)]
    sys.path[:0] = first
    try:
        return import_module(name)
    finally:
        for entry in first:
            sys.path.remove(entry)
        _from_beside_a_config.update(
            top for top, home in _homes(set(map(_top, sys.modules)) - before) if home == folder
        )


def _homes(tops: set[str]) -> list[tuple[str, Path]]:
    """The folder from which each was imported, unless it is installed."""
    homes = []
    for name, module in sys.modules.copy().items():
        if _top(name) in tops and (file := getattr(module, "__file__", None)) and not _is_installed(file):
            levels = name.count(".") + hasattr(module, "__path__")
            homes.append((_top(name), Path(file).parent.joinpath(*[".."] * levels).resolve()))
    return homes


def _is_installed(path: str) -> bool:
    return any(Path(path).is_relative_to(place) for place in _INSTALLED)


def _top(name: str) -> str:
    return name.partition(".")[0]
