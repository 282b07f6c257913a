"""Pictures of solves and studies. Each function draws on `axes`, or new ones, and returns them."""

from collections.abc import Mapping

import numpy as np

from .core.checks import needs_extra, require_choice
from .core.outcome import Solution
from .studies import Study

with needs_extra("plot"):
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes

_TITLES = {"num_evals": "evaluations", "num_ffts": "FFTs", "num_steps": "steps"}


def _title(name: str) -> str:
    return _TITLES.get(name, name.replace("_", " "))


def _tick(label: object) -> str:
    return f"{label:.3g}" if isinstance(label, float | np.floating) else str(label)


def _axes(axes: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if axes is None else axes


def convergence(
    solutions: Solution | Mapping[str, Solution],
    x: str = "num_evals",
    y: str = "residual_norm",
    *,
    axes: Axes | None = None,
) -> Axes:
    """Two entries of the history, for a solution or a dictionary of them, on a log scale.

    `y="energy"` shows the distance from the lowest converged energy.
    """
    named = {"": solutions} if isinstance(solutions, Solution) else solutions
    for sol in named.values():
        require_choice("x", x, sol.history)
        require_choice("y", y, sol.history)
    base = 0.0
    if y == "energy":
        sound = [sol for sol in named.values() if sol.converged] or named.values()
        base = np.nanmin([sol.energy for sol in sound])
    axes = _axes(axes)
    for name, sol in named.items():
        heights = np.abs(np.asarray(sol.history[y]) - base)
        label = name if sol.converged else f"{name} (not converged)"
        axes.semilogy(sol.history[x], np.where(heights > 0, heights, np.nan), ".-", label=label)
    axes.set(xlabel=_title(x), ylabel="|energy - lowest| (Ha)" if y == "energy" else _title(y))
    if axes.get_legend_handles_labels()[1]:
        axes.legend()
    return axes


def _values_by_axes(study: Study, value: str, *names: str) -> np.ndarray:
    """`value`, NaN unless a solve is `right`, with the named axes first and all others as one."""
    for name in names:
        require_choice("axis", name, study.coords)
    if len(set(names)) < len(names):
        raise ValueError(f"The axes must differ; got {names}.")
    array = np.where(study["right"], study[value], np.nan)
    array = np.moveaxis(array, [list(study.coords).index(n) for n in names], range(len(names)))
    return array.reshape(*array.shape[: len(names)], -1)


def heat_map(
    study: Study, x: str, y: str, value: str = "num_evals", *, axes: Axes | None = None
) -> Axes:
    """The mean of `value` against two axes of a study.

    A cross marks where any solve failed, or converged to a state that its problem calls wrong.
    """
    means, axes = _values_by_axes(study, value, y, x).mean(axis=-1), _axes(axes)
    image = axes.imshow(means, origin="lower", aspect="auto", cmap="viridis_r")
    axes.plot(*np.nonzero(np.isnan(means))[::-1], "x", color="grey")
    axes.figure.colorbar(image, ax=axes, label=_title(value))
    for axis, name in ((axes.xaxis, x), (axes.yaxis, y)):
        labels = study.coords[name]
        ticks = range(0, len(labels), -(-len(labels) // 8))
        axis.set_ticks(ticks, [_tick(labels[i]) for i in ticks])
        axis.set_label_text(_title(name))
    return axes


def performance_profile(
    study: Study,
    compare: str,
    value: str = "num_evals",
    *,
    energy_tol: float = 1e-4,
    axes: Axes | None = None,
) -> Axes:
    """For each label of the axis `compare`, the share of cases solved within a factor of the best.

    The cases are the points of all other axes (Dolan and Moré, 2002). A solve that converged to a
    wrong state has not solved its case: its problem says so, or its energy is more than
    `energy_tol` above another's, in Hartree. Make that infinite if `compare` changes the physics.
    """
    costs, axes = _values_by_axes(study, value, compare), _axes(axes)
    if "energy" in study.data:
        energies = _values_by_axes(study, "energy", compare)
        costs = np.where(energies > np.fmin.reduce(energies, axis=0) + energy_tol, np.nan, costs)
    ratios = costs / np.fmin.reduce(costs, axis=0)
    end = 1.1 * np.nanmax(ratios, initial=1.5)
    for label, row in zip(study.coords[compare], ratios, strict=True):
        factors = np.concatenate([[1], np.sort(row[np.isfinite(row)]), [end]])
        shares = np.mean(row <= factors[:, None], axis=1)
        axes.step(factors, shares, where="post", label=_tick(label))
    xlabel = f"{_title(value)} over the fewest"
    axes.set(xlabel=xlabel, ylabel="share solved", xlim=(1, end), ylim=(0, 1.03))
    axes.legend(title=_title(compare))
    return axes
