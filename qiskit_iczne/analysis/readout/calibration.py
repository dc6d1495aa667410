"""Readout calibration, and M3 on top of it."""

from __future__ import annotations

import logging
from collections import Counter
from dataclasses import dataclass
from functools import cache, cached_property
from importlib import import_module
from typing import Any

import numpy as np

from ...data import CircuitKind, Samples, calibration_patterns, unpack

logger = logging.getLogger(__name__)

#: Up to this width M3 is given every outcome, seen or not, and so has no bias.
M3_UNBIASED_WIDTH = 6
#: A qubit is faulty if its two states differ by less than this in the probability of reading 1.
MIN_CONTRAST = 0.25


@cache
def has_m3() -> bool:
    """Tell whether mthree imports. Installed is not enough: its compiled parts can fail to load."""
    try:
        import_module("mthree")
    except ImportError:
        logger.info("mthree is not available.", exc_info=True)
        return False
    return True


def choose_readout(readout: str, width: int) -> str:
    """Resolve ``"auto"``, and check that M3 is installed if it is asked for."""
    installed = has_m3()
    if readout == "m3" and not installed:
        raise ValueError(
            "readout='m3' needs mthree, which could not be imported (it has no wheels from Python "
            "3.13 on). Install it, or use readout='tensored', which needs no package."
        )
    if readout == "auto":
        return "m3" if installed and width <= M3_UNBIASED_WIDTH else "tensored"
    return readout


def _keys(bits: np.ndarray) -> np.ndarray:
    return bits[..., 0] if bits.shape[-1] == 1 else bits @ (257 ** np.arange(bits.shape[-1]))


def _changes(keys: np.ndarray) -> int:
    return int(np.count_nonzero(keys[:, 1:] != keys[:, :-1]))


def came_from_counts(bits: np.ndarray) -> bool:
    """Tell whether rows have repeated outcomes, all side by side, and so no order in time."""
    keys = _keys(bits)
    return _changes(np.sort(keys, axis=1)) == _changes(keys) < keys[:, 1:].size - 3


def mix_shots(bits: np.ndarray) -> np.ndarray:
    """Shuffle each row if equal outcomes arrived side by side, as they do from counts.

    Error bars compare shot positions across rows, which needs the shots in random order.
    """
    keys = _keys(bits)
    if _changes(keys) > _changes(np.sort(keys, axis=1)):
        return bits
    order = np.random.default_rng(keys.size + int(keys.sum() % 2**32)).random(keys.shape).argsort()
    return np.take_along_axis(bits, order[..., None], axis=1)


@dataclass(frozen=True)
class Calibration:
    """Each qubit's readout errors.

    Attributes:
        flips: Shape (qubits, 2): the probability of misreading a prepared 0 and a prepared 1.
        stds: Shape (qubits, 2): their standard errors.
        faulty: Shape (qubits,). These cannot be corrected, and their flips are set to 0.
        m3: Whether M3 applies the correction.
    """

    flips: np.ndarray
    stds: np.ndarray
    faulty: np.ndarray
    m3: bool = False

    @classmethod
    def perfect(cls, width: int) -> Calibration:
        """Return the calibration that corrects nothing."""
        return cls(np.zeros((width, 2)), np.zeros((width, 2)), np.zeros(width, bool))

    @classmethod
    def measure(cls, samples: Samples, width: int, *, m3: bool, drift: float = 0.0) -> Calibration:
        """Estimate the errors from calibration rows. They may have moved by the share `drift`."""
        rows = samples[samples.kinds == CircuitKind.CALIBRATION]
        prepared = calibration_patterns(rows.sets, width)
        shots = rows.bits.shape[1]
        wrong = np.zeros((shots, width, 2))  # Summed over rows, by shot position.
        for pattern, bits in zip(prepared, mix_shots(rows.bits), strict=True):
            wrong[:, np.arange(width), pattern] += unpack(bits, width) ^ pattern
        count = np.stack([(prepared == state).sum(axis=0) for state in (0, 1)], axis=1)
        flips = wrong.mean(axis=0) / count
        variance = flips * (1 - flips) / (count * shots)
        # A sampler that reuses its seed repeats errors at the same position in every row.
        by_position = (wrong / count).var(axis=0) / max(shots - 1, 1)
        stds = np.sqrt(np.where(by_position > 2 * variance, by_position, variance))
        stds = np.hypot(stds, drift * flips)
        faulty = 1 - flips.sum(axis=1) < np.maximum(MIN_CONTRAST, 4 * np.hypot(*stds.T))
        return cls(flips * ~faulty[:, None], stds * ~faulty[:, None], faulty, m3)

    @cached_property
    def matrices(self) -> np.ndarray:
        """Shape (qubits, 2, 2), indexed ``[measured, prepared]``."""
        up, down = self.flips.T
        return np.array([[1 - up, down], [up, 1 - down]]).transpose(2, 0, 1)

    @cached_property
    def inverses(self) -> np.ndarray:
        """Shape (qubits, 2, 2), indexed ``[prepared, measured]``."""
        return np.linalg.inv(self.matrices)

    @cached_property
    def _mitigation(self) -> Any:
        from mthree import M3Mitigation

        mitigation = M3Mitigation()
        mitigation.cals_from_matrices([np.ascontiguousarray(m, np.float32) for m in self.matrices])
        return mitigation

    def apply_m3(self, bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return M3's outcomes (packed) and quasi-probabilities for shots of shape (n, bytes)."""
        width = len(self.flips)
        size = bits.shape[-1]
        if width <= M3_UNBIASED_WIDTH:
            counts = dict(enumerate(np.bincount(bits[:, 0], minlength=2**width).tolist()))
        else:
            counts = Counter(int.from_bytes(shot.tobytes()) for shot in bits)
        labelled = {f"{outcome:0{width}b}": count for outcome, count in counts.items()}
        quasi = self._mitigation.apply_correction(labelled, list(range(width)), distance=-1)
        packed = b"".join(int(label, 2).to_bytes(size) for label in quasi)
        weights = np.array(list(quasi.values()), dtype=float)
        return np.frombuffer(packed, np.uint8).reshape(-1, size), weights / weights.sum()
