"""`python -m benchmarks.quality [JOB ...]` prints a table for each job. A tool that is not installed is named so."""

import importlib
import pkgutil
import sys
import time
import warnings
from pathlib import Path

import lrot_sc as lr
from benchmarks.quality import OURS, Contest


def rows(contest: Contest) -> list[str]:
    scores, seconds = {}, {}
    name = contest.data + (" (tuned on)" if contest.tuned_on else "")
    lines = []
    for tool, answer in contest.tools.items():
        start = time.perf_counter()
        try:
            found = answer()
        except ImportError as error:
            lines.append(f"| {name} | {tool} | needs `{error.name}` | |")
            continue
        seconds[tool] = time.perf_counter() - start
        scores[tool] = contest.score(found)
    for tool, score in scores.items():
        mark = " (we lose)" if tool != OURS and score > scores[OURS] else ""
        lines.append(f"| {name} | {tool} | {score:.3f}{mark} | {seconds[tool]:.1f} |")
    return lines


def main() -> None:
    warnings.simplefilter("ignore")
    lr.settings.progress = False
    jobs = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)]) if module.name[0] != "_"]
    if unknown := set(sys.argv[1:]) - set(jobs):
        sys.exit(f"There is no job {sorted(unknown)}. The jobs are {jobs}.")
    for job in sys.argv[1:] or jobs:
        module = importlib.import_module(f"benchmarks.quality.{job}")
        print(f"\n## {job}\n\n{module.__doc__}\n\n| Data | Tool | Score | Seconds |\n|---|---|---|---|")
        for contest in module.contests():
            print(*rows(contest), sep="\n", flush=True)


if __name__ == "__main__":
    main()
