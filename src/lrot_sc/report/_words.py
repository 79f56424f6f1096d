"""A paragraph for a paper's methods section, and what to cite."""

from lrot_sc.methods import Method

_LOW_RANK = "Scetbon, Cuturi and Peyré (2021). Low-rank Sinkhorn factorization. ICML."
_GW = (
    "Scetbon, Peyré and Cuturi (2022). Linear-time Gromov-Wasserstein distances using low rank couplings and "
    "costs. ICML."
)
_UNBALANCED = "Scetbon, Klein, Palla and Cuturi (2023). Unbalanced low-rank optimal transport solvers. NeurIPS."
_LATENT = (
    "Halmos, Liu, Gold and Raphael (2024). Low-rank optimal transport through factor relaxation with latent "
    "coupling. NeurIPS."
)
_REGRESSION = (
    "Chapel, Flamary, Wu, Févotte and Gasso (2021). Unbalanced optimal transport through non-negative penalized "
    "linear regression. NeurIPS."
)

_METHODS = {
    "Transport": ("Cells were coupled by low-rank optimal transport", [_LOW_RANK, _UNBALANCED, _LATENT]),
    "LatentTransport": (
        "The cells of each time were grouped into latent states by k-means, and the states of two times were coupled "
        "by unbalanced entropic optimal transport, after a common drift was removed",
        [_UNBALANCED, _LATENT],
    ),
    "SharedStates": (
        "All samples were coupled to shared states by unbalanced low-rank optimal transport, with a shift for each "
        "covariate in each state",
        [_UNBALANCED],
    ),
    "Mixture": (
        "Each target was modelled as a mixture of reference cells by entropic transport with a barycentric cost, whose "
        "parameters were chosen on held-out genes",
        [_REGRESSION],
    ),
    "Alignment": (
        "Sections were posed rigidly by their smoothed expression, and then coupled by unbalanced fused "
        "Gromov-Wasserstein transport",
        [_GW, _UNBALANCED],
    ),
    "GromovWasserstein": ("The modalities were coupled by low-rank Gromov-Wasserstein transport", [_GW]),
    "Domains": ("Domains were a Gaussian mixture of spatial factors of expression, smoothed on the graph", []),
    "Communities": (
        "Clusters maximised modularity, at the resolution at which runs from different starts agreed best",
        [],
    ),
    "BlockModel": ("The graph was cut by semi-relaxed Gromov-Wasserstein transport onto unconnected nodes", [_GW]),
}


def paragraph(method: Method, version: str, n_cells: int, n_checks: int, n_passed: int) -> tuple[str, list[str]]:
    """Return the text and the references. Values that differ between pairs are left to the table."""
    name = type(method).__name__
    sentence, references = _METHODS.get(name, (f"The method was {name}", []))
    values = ", ".join(
        f"{field} = {value:.3g}" if isinstance(value, float) else f"{field} = {value}"
        for field, value in vars(method).items()
        if isinstance(value, int | float)
    )
    text = (
        f"We analysed {n_cells:,} cells or spots with lrot-sc {version}. {sentence} ({name}: {values}). The result "
        f"passed {n_passed} of the package's {n_checks} checks."
    )
    return text, references
