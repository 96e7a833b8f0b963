"""A block of the link matrix in the form that the kernels walk."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from rayrank.arrays import Floats, Ints


class Wires(NamedTuple):
    """Page p's links end at `ends[offsets[p]:offsets[p + 1]]`, each with its share."""

    offsets: Ints
    ends: Ints  # unsigned, which spares the kernels a test for negative indices
    shares: Floats


def by_source(matrix: sparse.sparray) -> Wires:
    return _wires(matrix.tocsc())


def by_target(matrix: sparse.sparray) -> Wires:
    return _wires(matrix.tocsr())


def without_self_loops(inner: sparse.sparray) -> sparse.csc_array:
    links = inner.tocoo()
    kept = links.row != links.col
    return sparse.csc_array((links.data[kept], (links.row[kept], links.col[kept])), inner.shape)


def _wires(matrix: sparse.csc_array | sparse.csr_array) -> Wires:
    ends = matrix.indices.astype(np.uint32)
    return Wires(matrix.indptr.astype(np.uint64), ends, np.ascontiguousarray(matrix.data))
