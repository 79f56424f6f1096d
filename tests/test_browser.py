"""Every class's report in a real browser, with a label that tries to run a script."""

import re
import shutil
import subprocess

import pytest

from benchmarks.defaults import PREPARED, tissue
from tests.base.test_checks import HOSTILE

pytestmark = [
    pytest.mark.skipif(not shutil.which("chromium"), reason="needs a browser"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]


def opened(page, width):
    """Return the page as the browser holds it, and save a screenshot beside it. No name can be resolved."""
    options = ["--headless", "--no-sandbox", "--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
    options += [f"--user-data-dir={page.parent}/profile", f"--window-size={width},2000", "--enable-logging=stderr"]
    command = ["chromium", *options, f"--screenshot={page.with_suffix(f'.{width}.png')}", "--dump-dom", page.as_uri()]
    return subprocess.run(command, capture_output=True, text=True, timeout=120)


@pytest.mark.parametrize("name", PREPARED)
def test_a_report_runs_nothing_and_asks_for_nothing(name, tmp_path):
    adata = tissue(100)
    if name in ("integration", "sections"):
        adata.obs["group"] = adata.obs["group"].map({0: "first", 1: HOSTILE})
    page = PREPARED[name](adata).solve().report(tmp_path / "page.html")
    for width in (1200, 400):
        run = opened(page, width)
        assert re.search(r"<title>\w+Problem", run.stdout)
        assert "<script" not in run.stdout
        assert all(link.startswith(("data:", "#")) for link in re.findall(r' (?:src|href)="([^"]*)"', run.stdout))
        # The page's policy forbids every request, and the browser would log one that it had to block.
        assert "Content Security Policy" not in run.stderr
        assert page.with_suffix(f".{width}.png").stat().st_size > 10_000
