"""Sets the low-rank solvers beside ott-jax. This repeats no paper, and ott-jax takes minutes.

python -m benchmarks.papers.beside_ott
"""

import lrot_sc as lr
from benchmarks.common import flow_cytometry, header, row, run_sections, timed, two_times
from benchmarks.papers.linear_time_gw import rotated_copy, solve_gw
from benchmarks.peers import gw_energy, linear_score, ott_linear, ott_quadratic

SOLVERS = ("auto", "lot", "frlc")


def against_ott(device: str) -> None:
    """Give ott-jax the gamma that `benchmarks.linear` finds best."""
    header("problem", *SOLVERS, "ott-jax")
    x, y = rotated_copy(1000)
    runs = [timed(solve_gw, x, y, rank=20, solver=solver, device=device) for solver in SOLVERS]
    runs.append(min((ott_quadratic(x, y, 20, gamma) for gamma in (10, 100)), key=lambda run: gw_energy(run[0], x, y)))
    row("GW, 1,000 points, rank 20", *(f"{gw_energy(plan, x, y):.4f} ({seconds:.1f} s)" for plan, seconds in runs))
    x, y = two_times(flow_cytometry(), "day", "X_arcsinh", 2, 4)
    runs = [timed(lr.solve, lr.costs.sqeuclidean(x, y), rank=50, solver=solver, device=device) for solver in SOLVERS]
    runs.append(ott_linear(x, y, 50, 500))
    row("flow cytometry, rank 50", *(f"{linear_score(plan, x, y)[0]:.3f} ({seconds:.1f} s)" for plan, seconds in runs))


if __name__ == "__main__":
    run_sections(against_ott)
