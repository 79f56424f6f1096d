"""The manual's examples run as they are written."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.filterwarnings("ignore:.*forbidden transitions")
@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        *(
            f"docs/{name}.md"
            for name in (
                "getting-started",
                "judging",
                "integration",
                "time-courses",
                "sections",
                "graphs",
                "two-datasets",
                "treatments",
                "lineages",
                "solvers",
                "contributing",
            )
        ),
    ],
)
def test_examples_run(page, real_data, tmp_path, monkeypatch):
    monkeypatch.setenv("LROT_SC_DATA", str(real_data("151673.h5ad").parent.resolve()))
    if page == "docs/treatments.md":
        pytest.importorskip("rdata")
    monkeypatch.chdir(tmp_path)  # for the report
    examples, names = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL), {}
    for example in examples:
        exec(example, names)
    results = [value for value in names.values() if hasattr(value, "summary") and not isinstance(value, type)]
    assert all(set(problem.summary()["state"]) == {"converged"} for problem in results)
    assert results or names["P"].converged
