"""The papers that the methods and solvers follow."""

LOW_RANK = "Scetbon, Cuturi and Peyré (2021). Low-rank Sinkhorn factorization. ICML."
GROMOV_WASSERSTEIN = (
    "Scetbon, Peyré and Cuturi (2022). Linear-time Gromov-Wasserstein distances using low rank couplings and "
    "costs. ICML."
)
UNBALANCED = "Scetbon, Klein, Palla and Cuturi (2023). Unbalanced low-rank optimal transport solvers. NeurIPS."
LATENT_COUPLING = (
    "Halmos, Liu, Gold and Raphael (2024). Low-rank optimal transport through factor relaxation with latent "
    "coupling. NeurIPS."
)
REGRESSION = (
    "Chapel, Flamary, Wu, Févotte and Gasso (2021). Unbalanced optimal transport through non-negative penalized "
    "linear regression. NeurIPS."
)
LEIDEN = (
    "Traag, Waltman and van Eck (2019). From Louvain to Leiden: guaranteeing well-connected communities. "
    "Scientific Reports."
)
SINKHORN = "Cuturi (2013). Sinkhorn distances: lightspeed computation of optimal transport. NeurIPS."
