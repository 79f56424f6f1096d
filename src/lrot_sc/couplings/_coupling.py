"""The plan that users get: numpy in, numpy out, and its arguments checked."""

from typing import Self, TypeVar

import numpy as np
import scipy.sparse as sp

from lrot_sc._core.arrays import Array, ArrayLike, apply_to
from lrot_sc._core.devices import CPU
from lrot_sc._core.memory import require_dense
from lrot_sc.couplings._diagnostics import Diagnostics
from lrot_sc.couplings._plans.base import Plan
from lrot_sc.couplings._plans.explicit import explicit_parts

C = TypeVar("C", bound="Coupling")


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
        return wrap_as(type(self), self.operator.T, self.diagnostics, converged=self._converged)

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
        return apply_to(self.operator.push, values, self.shape[0], self.operator.like.device)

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
        return apply_to(self.operator.pull, values, self.shape[1], self.operator.like.device)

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


def wrap_as(kind: type[C], operator: Plan, diagnostics: Diagnostics | None, *, converged: bool = True) -> C:
    """Return a coupling of a class whose own constructor would take other arguments, and check them."""
    coupling = kind.__new__(kind)
    Coupling.__init__(coupling, operator, diagnostics, converged=converged)
    return coupling
