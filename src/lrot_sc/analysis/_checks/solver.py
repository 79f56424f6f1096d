"""Whether the solver did its job."""

from collections.abc import Iterator

from lrot_sc.analysis._checks.base import Case, Check
from lrot_sc.solvers._shared.solver import LEAST_DEPENDENCE
from lrot_sc.solvers._solve import is_uninformative


def quick(case: Case) -> Iterator[Check]:
    """Yield a row for each property, with its worst value over the pairs."""
    record = case.results.record
    found = {pair: stored.diagnostics for pair, stored in record.solved.items()}

    unsettled = [record.groups.pair_name(pair) for pair, own in found.items() if not own.converged]
    advice = f"The solver stopped early on {', '.join(unsettled[:5])}. Raise `epsilon`, or try another `seed`."
    error = max(own.marginal_error for own in found.values())
    yield Check("solver: it converged, with this error in the marginals", error, float("nan"), not unsettled, advice)

    # The targets of a partition are its clusters, and a single one is an answer of its own.
    between_cells = {pair: own for pair, own in found.items() if record.sizes[pair[1]]}
    if between_cells:
        flat = [
            record.groups.pair_name(pair)
            for pair, own in between_cells.items()
            if is_uninformative(own, (record.sizes[pair[0]], record.sizes[pair[1]]))
        ]
        advice = f"In {', '.join(flat[:5])} all cells have the same partners. Check that the features vary."
        least = min(own.dependence for own in between_cells.values())
        yield Check("solver: the plan is far from independence", least, LEAST_DEPENDENCE, not flat, advice)
