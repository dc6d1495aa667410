"""Observables as shared terms, grouped into measurement bases. Projectors stay unexpanded."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import rustworkx
from qiskit.primitives import ObservablesArray
from scipy.sparse import csr_array

from ..data import Observables, axes_of

#: Up to so many terms, colouring their conflict graph is cheap enough to try.
_MAX_GRAPH = 600


def _first_fit(axes: np.ndarray) -> np.ndarray:
    """Put each term in the first basis that it fits: pure Z, X and Y first, then the heaviest."""
    kinds = np.bitwise_or.reduce((1 << axes) & 14, axis=1)
    order = np.lexsort((-np.count_nonzero(axes, axis=1), np.where(kinds & (kinds - 1), 16, kinds)))
    # Two bits a qubit, packed into integers.
    codes, masks = (
        [int.from_bytes(row.tobytes()) for row in np.packbits(np.hstack(planes), axis=1)]
        for planes in ([axes & 1, axes & 2], [axes, axes])
    )
    bases = np.zeros(len(axes), int)
    groups: list[tuple[int, int]] = []
    for term in order.tolist():
        code = codes[term]
        mask = masks[term]
        fits = (i for i, (c, m) in enumerate(groups) if not (c ^ code) & m & mask)
        bases[term] = basis = next(fits, len(groups))
        if basis == len(groups):
            groups.append((0, 0))
        groups[basis] = groups[basis][0] | code, groups[basis][1] | mask
    return bases


def group_terms(terms: np.ndarray) -> np.ndarray:
    """Return a basis for each term, such that the terms of a basis commute qubit by qubit."""
    axes = axes_of(terms)
    bases = _first_fit(axes)
    if bases.max(initial=0) >= 2 and len(terms) <= _MAX_GRAPH:
        along = [(axes == axis).astype(np.float32) for axis in (1, 2, 3)]
        clashes = sum(along[a] @ along[b].T for a in range(3) for b in range(3) if a != b)
        graph = rustworkx.PyGraph.from_adjacency_matrix(np.asarray(clashes, dtype=float))
        colours = rustworkx.graph_greedy_color(graph)
        if max(colours.values()) < bases.max():
            bases = np.array([colours[term] for term in range(len(terms))])
    return bases


def read_observables(
    array: ObservablesArray, gate_qubits: Collection[int]
) -> tuple[Observables, tuple[int, ...]]:
    """Return the observables in flat order, and the qubits that they or the gates use."""
    sparse = list(array.sparse_observables_array().ravel())
    parts = [
        [np.asarray(part[:]) for part in (o.coeffs, o.boundaries, o.indices, o.bit_terms)]
        for o in sparse
    ]
    empty = [np.zeros(0, int)]
    coefficients = np.concatenate(empty + [part[0].real for part in parts])
    if not np.isfinite(coefficients).all():
        raise ValueError("An observable has a NaN or infinite coefficient. Give finite numbers.")
    weights = np.concatenate(empty + [np.diff(part[1]).astype(int) for part in parts])
    indices = np.concatenate(empty + [part[2].astype(int) for part in parts])
    qubits = np.union1d(indices, np.array(list(gate_qubits), int))
    letters = np.zeros((len(weights), len(qubits)), np.uint8)
    places = np.repeat(np.arange(len(weights)), weights), np.searchsorted(qubits, indices)
    letters[places] = np.concatenate(empty + [part[3] for part in parts])

    owners = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
    constants = np.bincount(owners, coefficients * (weights == 0), len(parts)).astype(float)
    kept = (weights > 0) & (coefficients != 0)
    numbers: dict[bytes, int] = {}
    columns = [numbers.setdefault(row.tobytes(), len(numbers)) for row in letters[kept]]
    terms = np.frombuffer(b"".join(numbers), np.uint8).reshape(len(numbers), len(qubits))
    entries = coefficients[kept].astype(float), (owners[kept], np.array(columns, int))
    matrix = csr_array(entries, shape=(len(parts), len(terms)))
    return Observables(terms, group_terms(terms), matrix, constants), tuple(qubits.tolist())
