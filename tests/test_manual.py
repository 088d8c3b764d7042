"""The manual's site, from a few small pages under the real settings. `make docs` builds the real one."""

import re
import shutil
import subprocess
import sys

import pytest
from playwright.sync_api import expect

pytest.importorskip("mkdocs")
pytestmark = pytest.mark.slow


def build(repo, root, index):
    shutil.copytree(repo / "docs/site", root / "docs/site")
    settings = (repo / "mkdocs.yml").read_text("utf-8").partition("\nnav:")[0]
    files = {
        "mkdocs.yml": settings,
        "docs/index.md": f"# Start\n\n{index}\n",
        "docs/other.md": "# Other\n\n## Delay\n\nPass `--timeout=4`.\n",
        "examples/README.md": "# Examples\n\n[One](one.py), and [back](../docs/other.md#delay).\n",
        "examples/one.py": "gain = 3 < 4\n",
    }
    for name, text in files.items():
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).write_text(text, "utf-8")
    return subprocess.run([sys.executable, "-m", "mkdocs", "build"], cwd=root, capture_output=True, text=True)


@pytest.mark.parametrize("link", ["gone.md", "other.md#gone", "../examples/gone.py"])
def test_a_dead_link_fails_the_build(repo, tmp_path, link):
    done = build(repo, tmp_path, f"[dead]({link})")
    assert done.returncode and re.search(r"WARNING.*gone", done.stderr)


def test_links_and_search_work_from_files_with_no_network(repo, tmp_path, browser):
    assert build(repo, tmp_path, "[the examples](../examples/README.md#examples)").returncode == 0
    page, asked = browser.new_context(offline=True).new_page(), []
    page.on("request", lambda request: asked.append(request.url))
    page.goto((tmp_path / "build/manual/index.html").as_uri())
    page.get_by_role("link", name="the examples").click()
    page.get_by_role("link", name="One", exact=True).click()
    expect(page.locator("article pre")).to_contain_text("gain = 3 < 4")
    page.get_by_placeholder("Search").press_sequentially("--timeout")
    page.locator(".md-search-result__link", has_text="Delay").click()
    page.wait_for_url(re.compile(r"other\.html.*#delay"))
    assert [url for url in asked if not url.startswith(("file:", "data:"))] == []
