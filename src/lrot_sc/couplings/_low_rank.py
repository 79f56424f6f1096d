"""Plans that pass through a few latent states, as users get them."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from torch import Tensor

from lrot_sc._core.arrays import Array, ArrayLike, apply_to, as_matrix, as_tensor
from lrot_sc._core.lazy import LazyMatrix, is_lazy
from lrot_sc._core.products import contract
from lrot_sc.couplings._coupling import Coupling, wrap_as
from lrot_sc.couplings._diagnostics import Diagnostics
from lrot_sc.couplings._plans.base import Plan
from lrot_sc.couplings._plans.lazy import LazyPlan, as_lazy
from lrot_sc.couplings._plans.low_rank import LowRankPlan
from lrot_sc.couplings._plans.states import StatePlan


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
        return wrap_as(LowRankCoupling, self._operator.to_diagonal(), self.diagnostics)


class LazyCoupling(Coupling):
    """A :class:`LowRankCoupling` whose factors are Dask arrays, computed or read in blocks whenever they are used.

    ``push`` and ``pull`` take one pass over each side. Given a Dask array, they return one. :func:`lrot_sc.solve`
    and :class:`lrot_sc.TemporalProblem` make such plans; the constructor is not public.

    Examples
    --------
    >>> import dask.array as da
    >>> lazy = lr.solve(lr.costs.sqeuclidean(da.from_array(x), da.from_array(y)), rank=5)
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
        >>> lazy.push(x)
        """
        return self.T.pull(values)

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
        >>> lazy.pull(da.from_array(y)).compute()
        """
        if not is_lazy(values):
            return super().pull(values)
        matrix = LazyMatrix.of(values)
        if len(matrix) != self.shape[1]:
            raise ValueError(f"Expected a vector or a matrix with {self.shape[1]} rows, but got shape {values.shape}.")
        result = as_lazy(self._operator).pull_lazily(matrix).to_dask()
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
        return wrap_as(LowRankCoupling, self._operator.loaded(), self.diagnostics)


def as_coupling(plan: Plan, diagnostics: Diagnostics | None = None, *, of_lazy_cells: bool = False) -> Coupling:
    """Return a plan in the public class that shows most of it."""
    if isinstance(plan, LazyPlan) or (of_lazy_cells and isinstance(plan, StatePlan)):
        return wrap_as(LazyCoupling, plan, diagnostics)
    return wrap_as(LowRankCoupling if isinstance(plan, LowRankPlan) else Coupling, plan, diagnostics)


def _read_only(tensor: Tensor) -> Array:
    """Return a view that users cannot write to."""
    array = tensor.cpu().numpy()
    array.flags.writeable = False
    return array
