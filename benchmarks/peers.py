"""The peers' low-rank solvers, and one measure for everybody's plans."""

import logging
import warnings
from typing import Any

import numpy as np
import torch
from scipy.special import kl_div

import lrot_sc as lr
from benchmarks.common import timed
from lrot_sc.couplings import LowRankCoupling
from lrot_sc.ot.plans import DensePlan


def linear_score(plan: lr.Coupling, x: np.ndarray, y: np.ndarray, tau: float = 1.0) -> tuple[float, float]:
    """Return the squared Euclidean cost and the marginal error; for tau < 1, the scaled objective and the mass."""
    x, y = x - x.mean(0, dtype="f8"), y - x.mean(0, dtype="f8")
    sent, received = plan.marginals
    cost = sent @ np.square(x).sum(1) + received @ np.square(y).sum(1) - 2 * np.vdot(x, plan.pull(y))
    if tau == 1:
        return cost, max(np.abs(p - 1 / len(p)).sum() for p in (sent, received))
    penalty = sum(kl_div(p, 1 / len(p)).sum() for p in (sent, received))
    return cost / (np.square(x).sum(1).mean() + np.square(y).sum(1).mean()) + tau / (1 - tau) * penalty, sent.sum()


def compiled_ott(solve: Any, x: np.ndarray, y: np.ndarray) -> tuple[lr.Coupling | None, float]:
    """Time an ott-jax solver without its compilation. The plan is None if it holds NaN."""
    import jax

    def factors(x: Any, y: Any) -> Any:
        output = solve(x, y)
        return output.q, output.r, output.g

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        program = jax.jit(factors).lower(x, y).compile()
    found, seconds = timed(lambda: [np.asarray(part, "f8") for part in program(x, y)])
    return _plan(*found), seconds


def ott_linear(
    x: np.ndarray, y: np.ndarray, rank: int, gamma: float, tau: float = 1.0
) -> tuple[lr.Coupling | None, float]:
    from ott.geometry.pointcloud import PointCloud
    from ott.problems.linear.linear_problem import LinearProblem
    from ott.solvers.linear.sinkhorn_lr import LRSinkhorn

    def solve(x: Any, y: Any) -> Any:
        geometry = PointCloud(x, y, scale_cost="mean").to_LRCGeometry()
        return LRSinkhorn(rank=rank, gamma=gamma)(LinearProblem(geometry, tau_a=tau, tau_b=tau))

    return compiled_ott(solve, x, y)


def ott_quadratic(x: np.ndarray, y: np.ndarray, rank: int, gamma: float) -> tuple[lr.Coupling | None, float]:
    from ott.geometry.pointcloud import PointCloud
    from ott.problems.quadratic.quadratic_problem import QuadraticProblem
    from ott.solvers.quadratic.gromov_wasserstein_lr import LRGromovWasserstein

    def solve(x: Any, y: Any) -> Any:
        geometries = (PointCloud(z, scale_cost="mean").to_LRCGeometry() for z in (x, y))
        return LRGromovWasserstein(rank=rank, gamma=gamma)(QuadraticProblem(*geometries))

    return compiled_ott(solve, x, y)


def gw_energy(plan: lr.Coupling, x: np.ndarray, y: np.ndarray) -> float:
    """Return the GW energy between squared Euclidean costs of mean 1, from the moments of the plan."""
    x, y = ((z - z.mean(0, dtype="f8")) / np.sqrt(2 * z.var(0).sum()) for z in (x, y))
    (a1, a2), (b1, b2) = (
        (np.c_[(z * z).sum(1), np.ones(len(z)), -2 * z], np.c_[np.ones(len(z)), (z * z).sum(1), z]) for z in (x, y)
    )
    own = sum(
        np.vdot(u.T @ (p[:, None] * u), v.T @ (p[:, None] * v))
        for p, u, v in zip(plan.marginals, (a1, b1), (a2, b2), strict=True)
    )
    return own - 2 * np.vdot(a1.T @ plan.pull(b1), a2.T @ plan.pull(b2))


def pot_linear(x: np.ndarray, y: np.ndarray, rank: int, init: str) -> tuple[lr.Coupling | None, float]:
    import ot

    found, seconds = timed(ot.lowrank_sinkhorn, x.astype("f8"), y.astype("f8"), rank=rank, init=init, warn=False)
    return _plan(*found), seconds


def moscot_linear(x: np.ndarray, y: np.ndarray, rank: int, gamma: float) -> tuple[lr.Coupling | None, float]:
    import anndata as ad
    import pandas as pd

    obs = pd.DataFrame(
        {"day": pd.Categorical(np.repeat([0, 1], [len(x), len(y)]))}, np.arange(len(x) + len(y)).astype(str)
    )
    problem = quiet_moscot().problems.TemporalProblem(ad.AnnData(np.r_[x, y], obs=obs, obsm={"X_pca": np.r_[x, y]}))
    problem, seconds = timed(
        lambda: problem.prepare("day", joint_attr="X_pca").solve(rank=rank, epsilon=0, gamma=gamma)
    )
    output = problem[0, 1].solution._output  # moscot shows the factors nowhere else
    return _plan(*(np.asarray(part, "f8") for part in (output.q, output.r, output.g))), seconds


def _plan(q: np.ndarray, r: np.ndarray, g: np.ndarray) -> lr.Coupling | None:
    if not all(np.isfinite(part).all() for part in (q, r, g)):
        return None
    return LowRankCoupling(q, r, q.sum(0) * r.sum(0) / g)  # exactly Q diag(1/g) R^T, even if the sums are not g


def quiet_moscot() -> Any:
    """Import moscot, without its log."""
    warnings.filterwarnings("ignore", module="moscot|ott|jax|anndata|scanpy|dask|spatialdata")
    import moscot

    logging.getLogger("moscot._logging").setLevel(logging.ERROR)
    return moscot


def as_coupling(matrix: Any) -> lr.Coupling:
    """Wrap a peer's dense plan, so that one piece of code scores everybody."""
    return lr.Coupling(DensePlan(torch.from_numpy(np.array(matrix, "f4"))))
