"""The paper's figures, for your own run. They need matplotlib: the ``plot`` extra.

Each function takes a job, live or loaded, and draws on the axes that it is given.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .analysis.fit import NoiseCurve
from .analysis.samples import PubSamples, split_by_pub
from .analysis.values import NoisyValues
from .execution.job import ICZNEJob
from .methods.base import METHODS, Method
from .options import ICZNEOptions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["plot_comparison", "plot_extrapolation", "plot_noise_scaling"]

Index = int | tuple[int, ...]


def _samples_of(job: ICZNEJob, pub: int) -> PubSamples:
    if not isinstance(job, ICZNEJob):
        raise TypeError(f"Plots need the job, which holds the samples, not {type(job).__name__}.")
    pubs = split_by_pub(job._finished_rounds())
    if not -len(pubs) <= pub < len(pubs):
        raise ValueError(f"pub={pub} is out of range: the job has {len(pubs)} PUB(s).")
    return pubs[pub]


@dataclass(frozen=True)
class _Entry:
    """One value of a result: a method, the noisy values of the parameter set, and their column."""

    method: Method
    noisy: NoisyValues
    column: int

    @classmethod
    def of(cls, samples: PubSamples, index: Index | None, name: str | None) -> _Entry:
        """Read a value as the named method does, or as the run's own."""
        shape = samples.plan.set_of.shape
        try:
            place = np.atleast_1d(() if index is None else index)
            flat = int(np.ravel_multi_index(place, shape)) if len(place) else 0
        except ValueError:
            raise ValueError(f"index={index} names no entry of a PUB of shape {shape}.") from None
        method = METHODS[ICZNEOptions(method=name or samples.plan.method).method]
        for each in samples.sets(method.correct, method.pool):
            if flat in each.entries:
                noisy = each.noisy
                column = each.entries.tolist().index(flat)
                if len(noisy.factors) > 1 and noisy.observables.coefficients[[column]].nnz:
                    method.check_can_fit(samples.plan)
                    return cls(method, noisy, column)
        raise ValueError("Nothing was extrapolated: no gate was folded, or the value is constant.")

    def curve(self) -> NoiseCurve:
        """Return the method's fit, with one position on the noise axis for each noise factor."""
        curve = self.method.curve(self.noisy)
        if curve.places.ndim == 1:
            return curve
        return curve._replace(places=self.noisy.observables.over_terms(self.column, curve.places))


def _new_axes(columns: int) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Install it, or the 'plot' extra.") from error
    size = (5 * columns, 4.4)
    return pyplot.subplots(1, columns, sharey=True, figsize=size, layout="constrained")[1]


def _add_legend(ax: Axes, columns: int) -> None:
    """Put the legend under the axes, clear of the data, if the figure will make room for it."""
    if ax.figure.get_layout_engine() is None:
        ax.legend(fontsize="small")
    else:
        ax.legend(fontsize="small", ncols=columns, loc="upper center", bbox_to_anchor=(0.5, -0.16))


def _draw_extrapolation(entry: _Entry, fitted: NoiseCurve, ax: Axes, exact: float | None) -> None:
    method, noisy, column = entry.method, entry.noisy, entry.column
    constant = noisy.observables.constants[column]
    scale = noisy.scales[column]
    places, fit_at, of_twirls = fitted
    for factor, place in enumerate(places):
        y = scale * noisy.evs_by_twirl(factor)[column] + constant
        x = np.full(len(y), place) if of_twirls is None else of_twirls[factor]
        ax.scatter(x, y, s=10, color="0.55", alpha=0.4, lw=0, label=None if factor else "twirls")
    grid = np.linspace(0, 1.05 * places.max(), 40)
    fits = [fit_at(at) for at in grid]
    curve = scale * np.array([fit.values[column] for fit in fits]) + constant
    variances = np.array([fit.variances[column] for fit in fits])
    result = method.mitigate(noisy)
    # The result's bar also holds errors that the fit does not see, so the band gets those too.
    stds = scale * np.sqrt(variances + max(result.variances[column] - variances[0], 0))
    ax.plot(grid, curve, color="C0", label="fit, with its 95% band")
    ax.fill_between(grid, curve - 1.96 * stds, curve + 1.96 * stds, color="C0", alpha=0.2, lw=0)
    means = scale * noisy.evs[:, column] + constant
    errors = scale * noisy.stds[:, column]
    ax.errorbar(places, means, errors, fmt="o", color="k", ms=4, label="mean of a factor")
    value, std = scale * result.values[column] + constant, scale * result.variances[column] ** 0.5
    label = f"mitigated: {value:.3f} ± {std:.3f}"
    ax.errorbar([0], [value], [std], fmt="D", color="C3", zorder=3, label=label)
    if exact is not None:
        ax.axhline(exact, color="C2", ls="--", lw=1, label="exact")
    ax.set(title=method.title, xlabel=method.axis_label, ylabel="⟨A⟩")
    _add_legend(ax, columns=2)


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
        job: The run to plot. The call waits for it to finish.
        ax: Where to draw. By default, a new figure.
        pub: The index of the PUB.
        index: The index of the value within that PUB's shape. By default, the first value.
        method: The method whose fit is drawn. By default, the run's own.
        exact: The exact value, if known, to mark with a horizontal line.

    Returns:
        The axes.

    Raises:
        ValueError: If there is no such entry, or nothing was extrapolated for it.
    """
    entry = _Entry.of(_samples_of(job, pub), index, method)
    fitted = entry.curve()
    ax = _new_axes(1) if ax is None else ax
    _draw_extrapolation(entry, fitted, ax, exact)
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
    samples = _samples_of(job, pub)
    entries = [_Entry.of(samples, index, name) for name in METHODS[samples.plan.method].compared()]
    curves = [entry.curve() for entry in entries]
    axes = _new_axes(2) if axes is None else axes
    for entry, fitted, ax in zip(entries, curves, axes, strict=True):
        _draw_extrapolation(entry, fitted, ax, exact)
    return axes


def plot_noise_scaling(
    job: ICZNEJob,
    ax: Axes | None = None,
    *,
    pub: int = 0,
    index: Index | None = None,
    method: str | None = None,
) -> Axes:
    """Draw the noise that was measured against what standard ZNE assumes.

    The default method measures the noise in the observable's light cone, which is assumed to equal
    the noise factor. The paper's methods measure the error strength ε relative to ε at the lowest
    factor, which is assumed to grow as the standard fit implies. Arguments are as for
    `plot_extrapolation`.
    """
    entry = _Entry.of(_samples_of(job, pub), index, method)
    factors = entry.noisy.factors
    grid = np.linspace(factors[0], factors[-1], 30)
    noise, stds, assumed, ylabel = entry.method.noise_scaling(entry.noisy, entry.column, grid)
    ax = _new_axes(1) if ax is None else ax
    ax.plot(grid, assumed, color="0.4", ls="--", label="assumed by standard ZNE")
    ax.errorbar(factors, noise, stds, fmt="o", color="C0", label="measured")
    ax.set(title="Noise scaling", xlabel="noise factor λ", ylabel=ylabel)
    _add_legend(ax, columns=1)
    return ax
