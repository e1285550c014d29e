"""Plots on a matplotlib axis. Names from files are drawn as plain text."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Floats, as_positive, as_real
from ..calibration import Calibration
from ..decomposition import Status
from ..physics import ForwardModel

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _plain(text: str) -> str:
    return text.replace("$", r"\$")


def _as_plane(values: ArrayLike, name: str) -> Any:
    plane = as_real(values, name)
    if plane.ndim != 2:
        raise ValueError(f"expected one 2-D {name}, got shape {plane.shape}")
    return plane


def _show(ax: Axes, plane: Any, title: str, unit: str, **options: Any) -> None:
    finite = plane[np.isfinite(plane)]
    low, high = np.percentile(finite, [0.5, 99.8]) if finite.size else (0, 1)
    options = {"cmap": "gray", "vmin": low, "vmax": high, **options}
    shown = ax.imshow(plane, **options)
    ax.figure.colorbar(shown, ax=ax, label=_plain("" if unit == "1" else unit), shrink=0.8)
    ax.set_title(_plain(title))


def plot_system(ax: Axes, system: ForwardModel) -> None:
    """Each measurement's spectrum in air. For a calibration, its slabs."""
    if isinstance(system, Calibration):
        ax.plot(system.slabs[0], system.slabs[min(1, len(system.slabs) - 1)], "o")
        names = [_plain(f"{name} (g/cm²)") for name in (system.basis.names * 2)[:2]]
        ax.set(xlabel=names[0], ylabel=names[1], title="Calibration slabs")
        return
    energies, weights = system.spectra.energies, system.spectra.weights
    for m, row in enumerate(weights):
        ax.plot(
            energies, row, "o" if len(energies) < 12 else "-", drawstyle="steps-mid", linewidth=1.2, label=f"bin {m}"
        )
    ax.set(xlabel="energy (keV)", ylabel="air signal from each sample", title="Spectra and bins")
    if len(weights) <= 10:
        ax.legend(frameon=False)


def plot_residual(ax: Axes, depth: Floats, residual: Floats, title: str) -> None:
    """Each bin's `residual` of a fit, against the attenuation."""
    ax.axhline(0, color="0.7", linewidth=0.8)
    ax.plot(depth, residual.T, ".-", linewidth=1)
    ax.set(xlabel="−ln transmission", ylabel="measured less modelled", title=title)
    if len(residual) <= 10:
        ax.legend(ax.lines[1:], [f"bin {m}" for m in range(len(residual))], frameon=False)


def plot_sinogram(ax: Axes, sinogram: ArrayLike, *, title: str = "", unit: str = "", **options: Any) -> None:
    """One `(theta, x)` sinogram, or its deviance. The options are those of `imshow`."""
    _show(ax, _as_plane(sinogram, "sinogram"), title, unit, **({"aspect": "auto"} | options))
    ax.set(xlabel="column", ylabel="projection")


def plot_status(ax: Axes, status: ArrayLike) -> None:
    """The flagged rays of one `(theta, x)` sinogram, as dots, so that a single one shows."""
    flags = _as_plane(status, "status")
    for kind in Status:
        views, columns = np.nonzero(flags & int(kind))
        if views.size:
            ax.plot(
                columns, views, "s", markersize=1.5, rasterized=True, label=f"{str(kind.name).lower()}: {views.size}"
            )
    ax.set(xlim=(-0.5, flags.shape[1] - 0.5), ylim=(len(flags) - 0.5, -0.5), xlabel="column", ylabel="projection")
    ax.set_title(f"Flagged rays: {np.count_nonzero(flags)} of {flags.size}")
    if flags.any():
        ax.legend(markerscale=4, fontsize="small", loc="upper right")


def plot_image(
    ax: Axes, image: ArrayLike, pixel_size: float, *, title: str = "", unit: str = "", **options: Any
) -> None:
    """One slice with a colour bar and a scale bar. `pixel_size` is in cm, and the options are those of `imshow`."""
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

    plane = _as_plane(image, "image")
    cm = as_positive(pixel_size, "pixel_size")
    _show(ax, plane, title, unit, **options)
    ax.set(xticks=[], yticks=[])
    room = plane.shape[1] * cm / 4
    length = max(step for step in 10 ** np.floor(np.log10(room)) * np.array([1, 2, 5]) if step <= room * 1.001)
    label = f"{length:g} cm" if length >= 1 else f"{10 * length:g} mm" if length >= 0.1 else f"{1e4 * length:g} µm"
    bar = AnchoredSizeBar(ax.transData, length / cm, label, "lower right", pad=0.25, size_vertical=len(plane) / 150)
    bar.patch.set(alpha=0.75, linewidth=0)
    ax.add_artist(bar)
