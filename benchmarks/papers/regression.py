"""Chapel et al. (2021), "Unbalanced optimal transport through non-negative penalized linear regression"."""

import warnings

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, minimize
from scipy.spatial.distance import cdist
from scipy.special import kl_div
from sklearn.datasets import load_digits
from sklearn.linear_model import Lasso
from sklearn.metrics import roc_auc_score

import lrot_sc as lr
from benchmarks.common import header, row, timed


def gaussian_cost(n: int) -> np.ndarray:
    """Return the squared distances between two samples of a 10-D Gaussian, over the largest."""
    cost = cdist(*np.random.default_rng(0).normal(size=(2, n, 10)), "sqeuclidean")
    return cost / cost.max()


def objective(plan: np.ndarray, cost: np.ndarray, lam: float, penalty: str) -> tuple[float, np.ndarray]:
    """Return the penalised objective under uniform weights, and its gradient."""
    weight = 1 / len(cost)
    sums = np.array([plan.sum(1), plan.sum(0)]) + 1e-16  # keeps the logarithm finite
    if penalty == "l2":
        divergence, slopes = np.square(sums - weight).sum() / 2, sums - weight
    else:
        divergence, slopes = kl_div(sums, weight).sum(), np.log(sums / weight)
    return np.vdot(cost, plan) + lam * divergence, cost + lam * np.add.outer(*slopes)


def by_lbfgs(cost: np.ndarray, lam: float, penalty: str, device: str) -> np.ndarray:
    def flat_objective(entries: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(entries.reshape(cost.shape), cost, lam, penalty)
        return value, gradient.ravel()

    start = np.full(cost.size, 1 / cost.size)
    found = minimize(flat_objective, start, jac=True, method="L-BFGS-B", bounds=Bounds(0), options={"maxiter": 1000})
    return found.x.reshape(cost.shape)


def by_lasso(cost: np.ndarray, lam: float, penalty: str, device: str) -> np.ndarray:
    """Regress the weights on the plan's sums. With ``C * P`` as the coefficients, their l1 norm is the cost."""
    n = len(cost)
    sums = sp.vstack([sp.kron(sp.eye(n), np.ones(n)), sp.kron(np.ones(n), sp.eye(n))])
    lasso = Lasso(alpha=1 / (2 * n * lam), positive=True, fit_intercept=False, max_iter=100_000)
    return lasso.fit(sp.csc_matrix(sums @ sp.diags(1 / cost.ravel())), np.full(2 * n, 1 / n)).coef_.reshape(n, n) / cost


def by_mm(cost: np.ndarray, lam: float, penalty: str, device: str) -> np.ndarray:
    tau = lam / (1 + lam)
    solver = lr.solvers.MM(penalty=penalty)
    return lr.solve(
        lr.costs.dense(cost), tau_a=tau, tau_b=tau, scale_cost=None, solver=solver, device=device
    ).to_dense()


def by_path(cost: np.ndarray, lam: float, penalty: str, device: str) -> np.ndarray:
    return lr.solvers.regularization_path(lr.costs.dense(cost)).at(lam).to_dense()


def penalised_times(device: str, n: int = 200, path_sizes: tuple[int, ...] = (100, 200, 400)) -> None:
    """Repeat Figure 3. The paper compares the solvers at 500 points a side, and follows the path up to 1,000."""
    runs = [timed(lr.solvers.regularization_path, lr.costs.dense(gaussian_cost(size))) for size in path_sizes]
    header("points a side", "breakpoints", "seconds for the whole path")
    for size, (path, seconds) in zip(path_sizes, runs, strict=True):
        row(size, len(path.lambdas), f"{seconds:.2f}")
    power = np.polyfit(np.log(path_sizes), np.log([seconds for _, seconds in runs]), 1)[0]
    print(f"\nThe time grows as the points to the power {power:.1f}.\n")

    cost = gaussian_cost(n)
    solvers = {"MM": by_mm, "L-BFGS-B": by_lbfgs, "Lasso": by_lasso, "the whole path": by_path}
    header("penalty", "lam", *solvers)
    # Weights of 1 / n make an l2 penalty n times weaker than the KL penalty of the same lam.
    for penalty, unit, names in (("l2", n, list(solvers)), ("kl", 1, ["MM", "L-BFGS-B"])):
        for lam in (0.1 * unit, unit, 10 * unit):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # a run that ends early shows in its objective
                runs = [timed(solvers[name], cost, lam, penalty, device) for name in names]
            values = np.array([objective(plan, cost, lam, penalty)[0] for plan, _ in runs])
            excess = values / values.min() - 1
            cells = [f"{seconds:.2f} s (+{share:.2%})" for (_, seconds), share in zip(runs, excess, strict=True)]
            row(penalty, f"{lam:g}", *cells, *[""] * (len(solvers) - len(cells)))


def outliers(device: str) -> None:
    """Repeat Figure 4 on scikit-learn's digits. The paper has MNIST, and takes its outliers from Fashion-MNIST."""
    images, digits = load_digits(return_X_y=True)
    rng = np.random.default_rng(0)
    rows = [rng.permutation(np.flatnonzero(digits == digit)) for digit in range(10)]
    source = np.concatenate([rows[digit][:100] for digit in (0, 1, 2, 3)])
    target = np.concatenate([rows[digit][100:170] for digit in (0, 1, 8, 9)])
    is_outlier = digits[target] >= 8
    path = lr.solvers.regularization_path(lr.costs.sqeuclidean(images[source], images[target]))

    header("breakpoint", "targets labelled", "outliers among them", "right, of those labelled", "right, of all")
    for share in (0.05, 0.1, 0.2, 0.3, 0.5, 1):
        place = round(share * len(path.lambdas))
        plan = path.at(path.lambdas[place - 1]).to_dense()
        is_labelled = plan.sum(0) > 0.25 / len(target)
        is_right = is_labelled & (digits[source][plan.argmax(0)] == digits[target])
        counts = is_labelled.sum(), is_outlier[is_labelled].sum()
        row(place, *counts, f"{is_right[is_labelled].mean():.2f}", f"{is_right.mean():.2f}")
    auc = roc_auc_score(is_outlier, path.entry_lambdas[1])
    print(f"\nThe penalty at which a target enters finds outliers with an AUC of {auc:.2f}.")
