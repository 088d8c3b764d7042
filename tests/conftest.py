import os
import re
import shutil
import signal
import tempfile
from pathlib import Path

import pytest

# The matrices are tiny, and test workers already fill the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_configure(config):
    """One cache for the run, which its workers and subprocesses inherit, and never the user's own."""
    # A job in the background inherits an ignored Ctrl-C, which the tests of Ctrl-C would never see.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="safetrack-cache-", ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["SAFETRACK_CACHE"] = folder.name


@pytest.fixture(scope="session")
def repo():
    return Path(__file__).parent.parent


@pytest.fixture(scope="session")
def doc_blocks(repo):
    """The fenced code blocks of one language on a page."""

    def blocks(page, language):
        text = (repo / page).read_text(encoding="utf-8")
        return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)

    return blocks


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        if os.environ.get("SAFETRACK_REQUIRE_BROWSER") == "1":
            pytest.fail("SAFETRACK_REQUIRE_BROWSER is set, and there is no chromium on PATH")
        pytest.skip("there is no chromium on PATH")
    from playwright.sync_api import sync_playwright

    # Otherwise Chromium itself goes online, whatever the page does.
    off = ("gpu", "quic", "background-networking", "component-update", "sync")
    flags = ["--no-first-run", *(f"--disable-{feature}" for feature in off)]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=flags)
