"""Solves the Newton systems of the smoothed market, each in the way that suits its shape."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, cg
from threadpoolctl import ThreadpoolController  # type: ignore[import-untyped, unused-ignore]

from controlplane.mechanisms.arrays import Floats, Indices

_LARGEST_FACTORED = 1500  # Larger systems are iterated, which is rougher but needs less memory.
_CELLS_PER_ENTRY = 25  # A fuller matrix is kept dense, which takes more memory and less time.
_FEW_CELLS = 60_000  # So is one this small, for which building a sparse one costs more.
_POOLS = ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """numpy and scipy each bring BLAS threads, which at these sizes only get in the way."""
    with _POOLS.limit(limits=1, user_api="blas"):
        yield


def solve_coupled(rows: Indices, columns: Indices, entries: Floats, target: Floats) -> Floats:
    """The x with (I − UᵀU) x = target, for the sparse U whose sorted entries are given."""
    if not len(rows):
        return target
    shape = height, width = int(rows[-1]) + 1, len(target)
    if height * width <= max(_CELLS_PER_ENTRY * len(rows), _FEW_CELLS):
        coupling = np.zeros(shape)
        coupling.ravel()[rows * width + columns] = entries
    else:
        starts = np.searchsorted(rows, np.arange(height + 1))
        coupling = sparse.csr_array((entries, columns, starts), shape=shape)
    transposed = coupling.T
    if min(shape) > _LARGEST_FACTORED:
        system = LinearOperator(
            (width, width), lambda x: x - transposed @ (coupling @ x), dtype=float
        )
        return np.asarray(cg(system, target, rtol=1e-6, maxiter=500)[0])
    if height < width:  # the Woodbury identity, to factor the smaller side
        return target + np.asarray(transposed @ _factored(coupling @ transposed, coupling @ target))
    return _factored(transposed @ coupling, target)


def _factored(product: Floats | sparse.csr_array, target: Floats) -> Floats:
    """The x with (I − product) x = target; or `target`, if rounding has made that singular."""
    system = -(product if isinstance(product, np.ndarray) else product.toarray())
    system.flat[:: len(target) + 1] += 1
    _, solution, failed = lapack.dposv(system.T, target, lower=True, overwrite_a=True)
    return target if failed else np.asarray(solution)
