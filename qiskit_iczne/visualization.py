"""The paper's figures, for your own run. They need matplotlib: the ``plot`` extra.

Each function takes a job, live or loaded, and draws on the axes that it is given.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .analysis.decay import DecayFit
from .analysis.fidelity import fit_line, points
from .analysis.fit import Fit
from .analysis.measured import Measured
from .analysis.noise_levels import noise_levels
from .analysis.spectrum import spectra
from .analysis.standard import fit_exponential
from .analysis.strength import error_strength
from .data import Design
from .execution.job import ICZNEJob
from .options import ICZNEOptions
from .planning.checks import check_method

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["plot_comparison", "plot_extrapolation", "plot_noise_scaling"]

_LABELS = {
    "auto": ("IC-ZNE", "measured noise (circuit as given = 1)"),
    "fidelity": ("IC-ZNE, the paper's line", "error strength ε"),
    "standard": ("Standard ZNE", "noise factor λ"),
}
Index = int | tuple[int, ...]


@dataclass(frozen=True)
class _Entry:
    """One value of a result: its parameter set's data, and which observable of them it is."""

    design: Design
    measured: Measured
    column: int

    @classmethod
    def of(cls, job: ICZNEJob, pub: int, index: Index | None) -> _Entry:
        if not isinstance(job, ICZNEJob):
            raise TypeError(
                f"Plots need the job, which holds the samples, not {type(job).__name__}."
            )
        analyses = job._finished_rounds().rows()
        if not -len(analyses) <= pub < len(analyses):
            raise ValueError(f"pub={pub} is out of range: the job has {len(analyses)} PUB(s).")
        analysis, shape = analyses[pub], analyses[pub].design.set_of.shape
        try:
            flat = (
                int(np.ravel_multi_index(np.atleast_1d(index), shape))
                if index not in (None, ())
                else 0
            )
        except ValueError:
            raise ValueError(f"index={index} names no entry of a PUB of shape {shape}.") from None
        for each in analysis.sets():
            if flat in each.entries:
                measured, column = each.measured, each.entries.tolist().index(flat)
                if len(measured.factors) > 1 and measured.observables.coefficients[[column]].nnz:
                    return cls(analysis.design, measured, column)
        raise ValueError("Nothing was extrapolated: no gate was folded, or the value is constant.")

    def method(self, chosen: str | None) -> str:
        method = ICZNEOptions(method=chosen or self.design.settings.method).method  # type: ignore[arg-type]
        check_method(method, self.design)
        if method == "none":
            raise ValueError("method='none' has no fit to draw.")
        if method == "fidelity" and self.measured.inverted is None:
            raise ValueError("P0 was out of reach, so no inverted circuit ran. Use method='auto'.")
        return method

    def over_terms(self, values: np.ndarray) -> np.ndarray:
        """Average values of shape (terms, factors) by the size of each term's coefficient."""
        row = self.measured.observables.coefficients[[self.column]]
        return np.average(values[row.indices], axis=0, weights=np.abs(row.data))

    def curve(self, method: str) -> tuple[np.ndarray, Callable[[float], Fit]]:
        """Return each factor's place on the method's axis, and the fit along that axis."""
        measured = self.measured
        if method == "auto":
            fit = DecayFit(measured)
            return self.over_terms(fit.levels.mean), fit.at
        if method == "standard":
            ranges = spectra(measured.observables)
            return measured.factors, lambda at: fit_exponential(measured, ranges, at)
        places = [points(measured, f)[0].mean() for f in range(len(measured.factors))]
        return np.array(places), lambda at: fit_line(measured, at)


def _new_axes(columns: int) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Install it, or the 'plot' extra.") from error
    size = (5 * columns, 3.8)
    return pyplot.subplots(1, columns, sharey=True, figsize=size, layout="constrained")[1]


def _draw_extrapolation(entry: _Entry, method: str, ax: Axes, exact: float | None) -> None:
    measured, column = entry.measured, entry.column
    constant, scale = measured.observables.constants[column], measured.scales[column]
    places, fit_at = entry.curve(method)
    for factor, place in enumerate(places):
        y = scale * measured.evs_by_twirl(factor)[column] + constant
        paired = method == "fidelity" and measured.paired
        x = points(measured, factor)[0] if paired else np.full(len(y), place)
        ax.scatter(x, y, s=10, color="0.55", alpha=0.4, lw=0, label=None if factor else "twirls")
    grid = np.linspace(0, 1.05 * places.max(), 40)
    fits = [fit_at(at) for at in grid]
    curve = scale * np.array([fit.values[column] for fit in fits]) + constant
    stds = scale * np.sqrt([fit.variances[column] for fit in fits])
    ax.plot(grid, curve, color="C0", label="fit, with its 95% band")
    ax.fill_between(grid, curve - 1.96 * stds, curve + 1.96 * stds, color="C0", alpha=0.2, lw=0)
    means, errors = scale * measured.evs[:, column] + constant, scale * measured.stds[:, column]
    ax.errorbar(places, means, errors, fmt="o", color="k", ms=4, label="mean of a factor")
    value = f"mitigated: {curve[0]:.3f} ± {stds[0]:.3f}"
    ax.errorbar([0], curve[:1], stds[:1], fmt="D", color="C3", zorder=3, label=value)
    if exact is not None:
        ax.axhline(exact, color="C2", ls="--", lw=1, label="exact")
    ax.set(title=_LABELS[method][0], xlabel=_LABELS[method][1], ylabel="⟨A⟩")
    ax.legend(fontsize="small")


def plot_extrapolation(
    job: ICZNEJob,
    ax: Axes | None = None,
    *,
    pub: int = 0,
    index: Index | None = None,
    method: str | None = None,
    exact: float | None = None,
) -> Axes:
    """Draw ⟨A⟩ against the noise, with each twirl, the fit and its band.

    Args:
        job: The run. This waits for it.
        ax: Where to draw. By default, a new figure.
        pub: Which PUB.
        index: Which entry of its shape. By default, the first.
        method: Another method than the run's own.
        exact: A known value, to mark.

    Returns:
        The axes.

    Raises:
        ValueError: If there is no such entry, or nothing was extrapolated for it.
    """
    entry = _Entry.of(job, pub, index)
    method = entry.method(method)
    ax = _new_axes(1) if ax is None else ax
    _draw_extrapolation(entry, method, ax, exact)
    return ax


def plot_comparison(
    job: ICZNEJob,
    axes: Sequence[Axes] | None = None,
    *,
    pub: int = 0,
    index: Index | None = None,
    exact: float | None = None,
) -> Sequence[Axes]:
    """Draw standard ZNE beside IC-ZNE, from the same samples, and return the two axes.

    The other arguments are as for `plot_extrapolation`. The run needs inverted circuits and three
    noise factors.
    """
    entry = _Entry.of(job, pub, index)
    own = entry.design.settings.method
    methods = entry.method("standard"), entry.method("auto" if own == "standard" else own)
    axes = _new_axes(2) if axes is None else axes
    for method, ax in zip(methods, axes, strict=True):
        _draw_extrapolation(entry, method, ax, exact)
    return axes


def plot_noise_scaling(
    job: ICZNEJob,
    ax: Axes | None = None,
    *,
    pub: int = 0,
    index: Index | None = None,
    method: str | None = None,
) -> Axes:
    """Draw the noise that the inverted circuits measured against what standard ZNE assumes.

    For the default method, the noise is that of the observable's light cone, and the assumption
    is that it equals the factor. For the paper's, it is ε over the lowest factor's, and the
    assumption is the growth that the standard fit implies. Arguments are as for
    `plot_extrapolation`.
    """
    entry = _Entry.of(job, pub, index)
    measured, factors = entry.measured, entry.measured.factors
    method = entry.method("auto" if entry.method(method) == "auto" else "fidelity")
    grid = np.linspace(factors[0], factors[-1], 30)
    if method == "auto":
        levels = noise_levels(measured, miss_chance=1.0)  # With no pull towards the factors.
        noise, assumed = entry.over_terms(levels.mean), grid
        stds = entry.over_terms(np.sqrt(np.diagonal(levels.covariance, 0, 1, 2)))
    else:
        assert measured.inverted is not None
        p0, width = measured.inverted.values[:, -1], len(measured.faulty)
        spread = np.sqrt(measured.layout.variance(measured.inverted.errors[:, -1]))
        unit = error_strength(p0[0], width) or np.nan
        noise = error_strength(p0, width) / unit
        stds = (error_strength(p0 - spread, width) - error_strength(p0 + spread, width)) / (
            2 * unit
        )
        fit_at = entry.curve(entry.method("standard"))[1]
        lost = np.array([fit_at(at).values[entry.column] for at in (0, *grid)])
        assumed = (lost[1:] - lost[0]) / ((lost[1] - lost[0]) or np.nan)
    ax = _new_axes(1) if ax is None else ax
    ax.plot(grid, assumed, color="0.4", ls="--", label="assumed by standard ZNE")
    ax.errorbar(factors, noise, stds, fmt="o", color="C0", label="measured by inverted circuits")
    ylabel = "noise (circuit as given = 1)" if method == "auto" else "ε / ε at the lowest factor"
    ax.set(title="Noise scaling", xlabel="noise factor λ", ylabel=ylabel)
    ax.legend(fontsize="small")
    return ax
