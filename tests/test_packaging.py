"""An installed copy works outside the checkout. Its dependencies are those of the test environment."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from helpers import ROOT


@pytest.mark.slow
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_init_and_the_demo(route, tmp_path):
    def python(*arguments, **options):
        return subprocess.run(
            [sys.executable, *arguments], capture_output=True, text=True, check=True, **options
        ).stdout

    if route == "wheel":
        python("-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path / "dist", cwd=ROOT)
        (source,) = (tmp_path / "dist").iterdir()
    elif (ROOT / ".git").exists() and shutil.which("git"):
        source = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("needs git, and a checkout")
    python("-m", "pip", "install", "--no-index", "--no-deps", "--no-build-isolation", "--target", "site", source)
    search_path = filter(None, [str(tmp_path / "site"), os.environ.get("PYTHONPATH")])
    installed = {"env": os.environ | {"PYTHONPATH": os.pathsep.join(search_path)}}
    where = python(
        "-c",
        "import qcp_lab as a, qcp_drivers as b, qcp_protocols as c; print(a.__file__, b.__file__, c.__file__)",
        **installed,
    )
    assert where.count(str(tmp_path / "site")) == len(list(Path("site").glob("qcp_*/py.typed"))) == 3
    python("-m", "qcp_lab", "init", **installed)
    assert len(list(Path("site/qcp_lab/_shipped/docs").glob("*-plate.svg"))) == 3
    (run,) = json.loads(python("-m", "qcp_lab", "run", "configs/demo.yaml", "--json", **installed))["runs"]
    assert (run["agrees"], run["success"]["predicted"]) == (True, pytest.approx(0.347670251))
    assert (Path("logs/qcp.db").exists(), Path("site/qcp_lab/_report/page.html").exists()) == (True, True)
