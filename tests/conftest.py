import gc
import os
import subprocess
import sys

import pytest
from hypothesis import HealthCheck, settings

# Two workers on two cores: threads of linear algebra would only fight over them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# No test asks the desktop of whoever runs it to stay awake.
os.environ["WAKEPY_FAKE_SUCCESS"] = "1"
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=150, suppress_health_check=list(HealthCheck)
)
settings.register_profile("long", settings.get_profile("seeded"), max_examples=3000)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "seeded"))


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def without_long_pauses():
    """Searching all that earlier tests have loaded for garbage would outlast the short timeouts of the fault tests."""
    gc.freeze()


@pytest.fixture(autouse=True)
def quick_unless_marked(request, monkeypatch):
    def refuse(*_, **__):
        pytest.fail("This test starts a process or an emulator, so mark it as slow.")

    if not request.node.get_closest_marker("slow"):
        start = subprocess.Popen.__init__

        def start_no_python(process, command, *others, **options):
            (refuse if command[0] == sys.executable else start)(process, command, *others, **options)

        monkeypatch.setattr(subprocess.Popen, "__init__", start_no_python)
        monkeypatch.setattr("qcp_drivers._simulation.emulators.server.Server.start", refuse)
