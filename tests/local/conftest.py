"""Fixtures for the tests that run the local mode, with the plugin in $LIMPET_BIN."""

import os
import tempfile
from pathlib import Path

import pytest

pytest.register_assert_rewrite("local_mode")

from local_mode import LocalMode  # noqa: E402


@pytest.fixture(scope="session")
def plugin():
    """Provides the path of kubectl-limpet."""
    path = Path(os.environ.get("LIMPET_BIN", ""), "kubectl-limpet").resolve()
    if not path.is_file():
        pytest.exit("set LIMPET_BIN to the directory that holds kubectl-limpet, or run: make test-local", 2)
    return path


@pytest.fixture
def local(plugin, tmp_path):
    """Provides a LocalMode, and kills its remaining processes when the test ends."""
    # The plugin's TMPDIR is not under tmp_path, because the path of a handler's socket must be short.
    with tempfile.TemporaryDirectory(dir="/tmp") as temporary:
        mode = LocalMode(plugin, tmp_path, Path(temporary))
        yield mode
        mode.close()


@pytest.fixture
def own_tmpdir():
    """Provides the env for a handler that uses multiprocessing, which leaves a directory behind when it is killed."""
    with tempfile.TemporaryDirectory(dir="/tmp") as temporary:
        yield {"TMPDIR": temporary}
