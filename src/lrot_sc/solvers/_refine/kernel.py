"""Matrix scaling on a sparse support."""

from torch import Tensor

from lrot_sc._core.sparse import SparseMatrix
from lrot_sc.numerics.scaling import floored_exp_, has_drifted

_REACH = 30.0  # times the least entry of a kernel, this is still a normal float32


class SparseKernel:
    """``exp(logits)`` on a pattern with an entry in every row and column.

    Each direction has its own copy, scaled so that its largest entry in every row is 1. So the sums of cells with
    almost no mass are as accurate as the others.
    """

    def __init__(self, logits: SparseMatrix, log_v: Tensor) -> None:
        self._logits = logits
        self._columns: _Absorbed | None = None
        self._absorb(log_v)

    def log_row_sums(self, log_v: Tensor) -> Tensor:
        """Return ``log(K @ v)``."""
        return self._rows.log_sums(log_v)

    def log_column_sums(self, log_u: Tensor) -> Tensor:
        """Return ``log(K.T @ u)``."""
        if self._columns is None:
            self._columns = _Absorbed(self._logits.T, log_u)
        self._last_u = log_u
        return self._columns.log_sums(log_u)

    def stabilise(self, log_v: Tensor) -> None:
        """Absorb the scalings again if they have drifted far."""
        assert self._columns is not None
        if has_drifted(log_v - self._rows.scaling) or has_drifted(self._last_u - self._columns.scaling):
            self._absorb(log_v)

    def scaled(self, log_u: Tensor, log_v: Tensor) -> SparseMatrix:
        """Return the logarithms of the entries of ``diag(u) K diag(v)``."""
        return self._logits.plus(log_u, log_v)

    def _absorb(self, log_v: Tensor) -> None:
        self._rows = _Absorbed(self._logits, log_v)
        self._columns = None


class _Absorbed:
    def __init__(self, logits: SparseMatrix, scaling: Tensor) -> None:
        matrix = logits.plus(None, scaling)
        self.scaling = scaling
        self._top = matrix.row_maxima()
        self._matrix = matrix.plus(-self._top, None, in_place=True)
        floored_exp_(self._matrix.values)

    def log_sums(self, scaling: Tensor) -> Tensor:
        change = scaling - self.scaling
        # Measured from the mean, so that one cell with a large change cannot push all the others below the floor.
        shift = change.mean()
        return (self._matrix @ change.sub_(shift).clamp_(-_REACH, _REACH).exp_()).log_().add_(self._top).add_(shift)
