"""The public classes of plans, which wrap a `Plan` with numpy input and output, and a solver's diagnostics."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any, Self, TypeVar

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lrot_sc._utils.arrays import Array, ArrayLike, apply_to, as_matrix, as_tensor
from lrot_sc._utils.devices import CPU
from lrot_sc._utils.lazy import LazyMatrix, is_lazy
from lrot_sc._utils.memory import require_dense
from lrot_sc._utils.products import contract
from lrot_sc.ot.low_rank_plans import LazyPlan, LowRankPlan, StatePlan, as_lazy
from lrot_sc.ot.plans import Plan, chained
from lrot_sc.ot.sampling import explicit_parts

# A cell is unmatched if it carries less than this fraction of the mass that its weight would give it.
_UNMATCHED_FRACTION = 1e-3

C = TypeVar("C", bound="Coupling")


@dataclass(frozen=True, kw_only=True, eq=False)
class Diagnostics:
    """How a coupling was found.

    Attributes
    ----------
    solver
        The algorithm's name.
    algorithm
        What it ran, where the size of the problem decides that: ``"exact"``, ``"refined"``, ``"in blocks"`` for cells
        that passed through the device a block at a time, or else the same as `solver`.
    device
        Where the work was done.
    converged
        Whether it met its criterion.
    stop_reason
        Why it stopped, in words.
    cost
        The transport cost in the user's units, without penalties or entropy.
    cost_error
        The largest estimated relative error of the costs, if they were approximated.
    objective
        The scaled cost plus the marginal penalties, for weights scaled to a total of 1.
    marginal_error
        The largest L1 error of a marginal that is held exactly, as a share of the mass.
    dependence
        How far the plan is from the independent one: its chi-squared statistic, between 0 and ``rank - 1``.
    n_unmatched
        How many cells, of both sides, carry less than a thousandth of their share of the mass.
    gap
        At most this share of `cost` could be saved by any other plan. For refined, balanced, linear plans it is proven
        up to 2e8 pairs. Beyond that it is an estimate, and `stop_reason` says so. It is NaN for all other plans.
    seconds
        The time taken.
    history
        One array for each quantity followed, with an entry for each step. Every solver gives ``"objective"`` and
        ``"marginal_error"``.

    Examples
    --------
    >>> P.diagnostics.stop_reason
    """

    solver: str
    algorithm: str = ""
    device: str
    converged: bool
    stop_reason: str
    cost: float
    cost_error: float = 0.0
    objective: float
    marginal_error: float
    dependence: float
    n_unmatched: int
    gap: float = math.nan
    seconds: float
    history: dict[str, Array] = field(repr=False)


def is_unmatched(marginal: ArrayLike, weights: ArrayLike) -> ArrayLike:
    """Flag the cells whose share of the mass is negligible compared with their share of the weights."""
    return marginal * weights.sum() <= _UNMATCHED_FRACTION * marginal.sum() * weights


def count_unmatched(marginals: Iterable[ArrayLike], weights: Iterable[ArrayLike]) -> int:
    """Return how many cells of both sides are unmatched."""
    return sum(int(flags.sum()) for flags in map(is_unmatched, marginals, weights))


class Coupling:
    """A transport plan ``P``: entry ``(i, j)`` is the mass that goes from source ``i`` to target ``j``.

    :func:`lrot_sc.solve` and the problem classes make one; the constructor is not public.

    Examples
    --------
    >>> P.shape, P.marginals[0].sum()
    """

    diagnostics: Diagnostics | None = None
    """How the plan was found; ``None`` for a plan that no solver made, such as a chain."""

    def __init__(self, operator: Plan, diagnostics: Diagnostics | None = None, *, converged: bool = True) -> None:
        self._operator = operator
        self._converged = converged
        self.diagnostics = diagnostics

    @property
    def operator(self) -> Plan:
        """The plan as solvers see it. Its ``pull``, ``push``, ``sums`` and ``inner`` work on tensors, unchecked."""
        return self._operator

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of sources and of targets."""
        return self.operator.shape

    @property
    def rank(self) -> int:
        """The bound on the plan's rank."""
        return self.operator.rank

    @property
    def cost(self) -> float:
        """The transport cost in the user's units; NaN for a plan that no solver made."""
        return float("nan") if self.diagnostics is None else self.diagnostics.cost

    @property
    def converged(self) -> bool:
        """Whether every solver behind this plan met its criterion."""
        return self._converged if self.diagnostics is None else self.diagnostics.converged

    @property
    def T(self) -> Self:
        """The same plan, from targets to sources."""
        return _wrap_as(type(self), self.operator.T, self.diagnostics, converged=self._converged)

    @property
    def marginals(self) -> tuple[Array, Array]:
        """The mass that each source sends and the mass that each target receives."""
        return self.pull(np.ones(self.shape[1])), self.push(np.ones(self.shape[0]))

    def push(self, values: ArrayLike) -> ArrayLike:
        """Return ``P.T @ values``, unnormalised.

        Parameters
        ----------
        values
            A vector or a matrix with a row for each source.

        Returns
        -------
        The same form, with a row for each target.

        Examples
        --------
        >>> P.push(x)
        """
        return self._multiply(values, transpose=True)

    def pull(self, values: ArrayLike) -> ArrayLike:
        """Return ``P @ values``, unnormalised.

        Parameters
        ----------
        values
            A vector or a matrix with a row for each target.

        Returns
        -------
        The same form, with a row for each source.

        Examples
        --------
        >>> partners_mean = P.pull(y) / P.marginals[0][:, None]
        """
        return self._multiply(values, transpose=False)

    def _multiply(self, values: ArrayLike, *, transpose: bool) -> ArrayLike:
        plan = self.operator
        product, n_rows = (plan.push, plan.shape[0]) if transpose else (plan.pull, plan.shape[1])
        return apply_to(product, values, n_rows, plan.like.device)

    def to_dense(self) -> Array:
        """Return the whole plan, or raise :class:`MemoryError` if it is too large.

        Returns
        -------
        An n x m array.

        Examples
        --------
        >>> P.to_dense().argmax(1)
        """
        like = self.operator.like
        require_dense(
            self.shape, like.element_size(), what="A dense plan", way_out="Use `push`, `pull` or `to_sparse`."
        )
        result = like.new_empty(self.shape, device=CPU)
        for rows in self.operator.row_blocks():
            result[rows] = self.operator.rows(rows)
        return result.numpy()

    def to_sparse(self, k: int = 30) -> sp.csr_matrix:
        """Return the `k` largest entries of each row, unchanged, in time linear in the cells.

        In a low-rank plan of more than 1e8 entries, they are sought among the `k` heaviest targets of each state.

        Parameters
        ----------
        k
            The most entries to keep in a row.

        Returns
        -------
        An n x m CSR matrix.

        Examples
        --------
        >>> P.to_sparse(k=5).nnz
        """
        if not isinstance(k, int | np.integer) or k < 1:
            raise ValueError(f"`k` must be a positive integer, not {k!r}.")
        count = min(int(k), self.shape[1])
        matrix = sp.vstack([part.largest(count) for _, part in explicit_parts(self.operator)], format="csr")
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return matrix

    def __repr__(self) -> str:
        form = type(self.operator).__name__.removesuffix("Plan")
        text = f"{form}Coupling({self.shape[0]:,} x {self.shape[1]:,}, rank {self.rank}"
        if self.diagnostics is None:
            return text + ")"
        return f"{text}, cost {self.cost:.4g}, {'converged' if self.converged else 'not converged'})"


class LowRankCoupling(Coupling):
    """The plan ``Q diag(1 / g_Q) T diag(1 / g_R) R.T``, where ``g_Q`` and ``g_R`` are the column sums of Q and R.

    With ``T = diag(g)`` this is the factorisation of Scetbon et al. (2021), and with any other ``T`` the latent
    coupling of Halmos et al. (2024).

    Parameters
    ----------
    q
        n x r1: the mass that each source gives to each of its latent states.
    r
        m x r2: the same for the targets.
    latent
        r1 x r2: the mass that goes between the latent states, or the vector ``g`` for the diagonal form.

    Examples
    --------
    >>> lr.couplings.LowRankCoupling(P.q, P.r, P.latent)
    """

    _operator: LowRankPlan

    def __init__(self, q: ArrayLike, r: ArrayLike, latent: ArrayLike) -> None:
        middle = as_tensor(latent, "latent")
        middle = torch.diag(middle) if middle.ndim == 1 else middle
        parts = {name: as_matrix(part, name) for name, part in {"q": q, "r": r, "latent": middle}.items()}
        for name, part in parts.items():
            if part.min() < 0:
                raise ValueError(f"`{name}` has negative entries; a plan holds masses.")
        q, r, middle = (part.to(parts["q"]) for part in parts.values())
        if middle.shape != (q.shape[1], r.shape[1]):
            raise ValueError(
                f"`latent` is {tuple(middle.shape)}, but `q` has {q.shape[1]} columns and `r` has {r.shape[1]}."
            )
        super().__init__(LowRankPlan(q, r, middle))

    @property
    def q(self) -> Array:
        """The sources' factor, n x r1."""
        return _read_only(self._operator.q)

    @property
    def r(self) -> Array:
        """The targets' factor, m x r2."""
        return _read_only(self._operator.r)

    @property
    def latent(self) -> Array:
        """The coupling between the latent states, r1 x r2."""
        return _read_only(self._operator.latent)

    def barycenters(self, x: ArrayLike, y: ArrayLike) -> tuple[ArrayLike, ArrayLike]:
        """Return the mean of `x` over each source state and of `y` over each target state: the LC-projection.

        Parameters
        ----------
        x, y
            A value, or a row of values, for each source and for each target.

        Returns
        -------
        The sources' and the targets' means, with a row for each state.

        Examples
        --------
        >>> before, after = P.barycenters(x, y)
        """
        sources, targets = self._operator.members
        return (
            apply_to(partial(contract, sources), x, len(sources), sources.device),
            apply_to(partial(contract, targets), y, len(targets), targets.device),
        )

    def to_diagonal(self) -> LowRankCoupling:
        """Return the same plan with a diagonal latent coupling, on the states of the side that has fewer.

        Returns
        -------
        A :class:`LowRankCoupling`.

        Examples
        --------
        >>> P.to_diagonal().latent
        """
        return _wrap_as(LowRankCoupling, self._operator.to_diagonal(), self.diagnostics)


class LazyCoupling(Coupling):
    """A :class:`LowRankCoupling` whose factors are Dask arrays, computed or read in blocks whenever they are used.

    ``push`` and ``pull`` take one pass over each side. Given a Dask array, they return one. :func:`lrot_sc.solve`
    and :class:`lrot_sc.TemporalProblem` make such plans; the constructor is not public.

    Examples
    --------
    >>> import dask.array as da
    >>> lazy = lr.solve(lr.costs.sqeuclidean(da.from_array(x), da.from_array(y)), rank=5)
    >>> lazy.pull(da.from_array(y)).compute()
    """

    _operator: LazyPlan | StatePlan

    @property
    def q(self) -> Any:
        """The sources' factor, n x r1, as a Dask array."""
        return as_lazy(self._operator).q.to_dask()

    @property
    def r(self) -> Any:
        """The targets' factor, m x r2, as a Dask array."""
        return as_lazy(self._operator).r.to_dask()

    @property
    def latent(self) -> Array:
        """The coupling between the latent states, r1 x r2."""
        return _read_only(self._operator.latent)

    def _multiply(self, values: ArrayLike, *, transpose: bool) -> ArrayLike:
        if not is_lazy(values):
            return super()._multiply(values, transpose=transpose)
        plan = as_lazy(self._operator.T if transpose else self._operator)
        matrix = LazyMatrix.of(values)
        if len(matrix) != plan.shape[1]:
            raise ValueError(f"Expected a vector or a matrix with {plan.shape[1]} rows, but got shape {values.shape}.")
        result = plan.pull_lazily(matrix).to_dask()
        return result[:, 0] if values.ndim == 1 else result

    def to_memory(self) -> LowRankCoupling:
        """Return the same plan with its factors in memory, or raise :class:`MemoryError` if they are too large.

        Returns
        -------
        A :class:`LowRankCoupling`.

        Examples
        --------
        >>> lazy.to_memory().q
        """
        return _wrap_as(LowRankCoupling, self._operator.loaded(), self.diagnostics)


def as_coupling(plan: Plan, diagnostics: Diagnostics | None = None, *, of_lazy_cells: bool = False) -> Coupling:
    """Wrap a plan in the most specific public class that fits it."""
    if isinstance(plan, LazyPlan) or (of_lazy_cells and isinstance(plan, StatePlan)):
        return _wrap_as(LazyCoupling, plan, diagnostics)
    return _wrap_as(LowRankCoupling if isinstance(plan, LowRankPlan) else Coupling, plan, diagnostics)


def _wrap_as(kind: type[C], plan: Plan, diagnostics: Diagnostics | None, *, converged: bool = True) -> C:
    """Wrap a plan as it is, without the constructor of `kind`, which may take factors and check them."""
    coupling = kind.__new__(kind)
    Coupling.__init__(coupling, plan, diagnostics, converged=converged)
    return coupling


def _read_only(tensor: Tensor) -> Array:
    """Return a view that users cannot write to."""
    array = tensor.cpu().numpy()
    array.flags.writeable = False
    return array


def chain(*steps: Coupling) -> Coupling:
    """Return the plan over several steps, without building it.

    Each cell in between passes its descendants on to its ancestors, in proportion to what it received from them:
    ``P1 @ diag(1 / P1.sum(0)) @ P2``. For balanced plans this is the Markov chain. For unbalanced plans growth
    compounds, so an ancestor of cells that die leaves no descendants.

    No mass is created on the way. Where a solve left a cell in between with only a part of its weight, only that part
    of its descendants have ancestors. The chain of the transposed plans, in reverse, is the transposed chain.

    Parameters
    ----------
    steps
        Plans in order. The targets of each are the sources of the next.

    Returns
    -------
    A :class:`~lrot_sc.Coupling` from the first sources to the last targets.

    Examples
    --------
    >>> there_and_back = lr.couplings.chain(P, P.T)
    """
    if not steps or not all(isinstance(step, Coupling) for step in steps):
        raise TypeError("`chain` takes one or more couplings, as in `chain(first, second)`.")
    for position, (first, second) in enumerate(pairwise(steps), start=1):
        if first.shape[1] != second.shape[0]:
            raise ValueError(
                f"Step {position} has {first.shape[1]} targets, but step {position + 1} has {second.shape[0]} sources."
            )
    if len(steps) == 1:
        return steps[0]
    return Coupling(chained([step.operator for step in steps]), converged=all(step.converged for step in steps))
