"""The computed figures of Ding, Clarkson and Ashok, and their numbers: python examples/paper.py [FOLDER]

All data comes from tabulated attenuation, and never from the basis.
"""

import functools
import sys
import warnings
from importlib.resources import files
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import tomopy_mect as mect

KEV, DRAWS = 75.5, 100_000
SOURCE = mect.read_spectrum(str(files("tomopy_mect") / "simulation/tube_160kVp.csv")).scaled(1e7)
PAPER = mect.System.binned(SOURCE, [30, 75, 100, 160])
BASIS = PAPER.basis
exact_ml = functools.partial(mect.estimate, bias_correction=False)


def panels(count):
    figure = Figure(figsize=(4.4 * count, 3.6), layout="constrained")
    return figure, figure.subplots(1, count)


def basis_functions():
    figure, (left, right) = panels(2)
    energies = np.arange(20.0, 201.0)
    left.plot(energies, BASIS(energies).T, label=BASIS.names)
    true, fitted = mect.attenuation("water", energies), BASIS.fit("water") @ BASIS(energies)
    right.plot(energies[::6], true[::6], "o", label="tabulated")
    right.plot(energies, fitted, label="fitted")
    for ax, label in ((left, "f(E)"), (right, "µ of water (1/cm)")):
        ax.set(xlabel="energy (keV)", ylabel=label)
        ax.legend()
    print(f"Water is {BASIS.fit('water').round(3)} /cm, to {np.abs(fitted / true - 1).max():.2%} at worst")
    return figure


def detectors():
    shapes = (2 + np.sin(SOURCE.energies / 6)) / 3 * (np.digitize(SOURCE.energies, [30, 75, 100]) == [[1], [2], [3]])
    systems = {
        "CIX": mect.System.cix(SOURCE),
        "separate bins": mect.System(SOURCE.energies, shapes * SOURCE.photons),
        "overlapping bins": mect.System.windows(SOURCE, [(30, 80), (60, 110), (100, 160)]),
        "finite resolution": mect.System.binned(SOURCE, [30, 75, 100, 160], resolution=8),
    }
    figure, axes = panels(4)
    for ax, (name, system) in zip(axes, systems.items(), strict=True):
        response, report = system.weights / SOURCE.photons, mect.check_invertibility(system)
        ax.plot(SOURCE.energies, response.T / response.max(axis=1))
        ax.set(xlabel="energy (keV)", ylabel="D(E), scaled", title=f"{name}: {report.verdict}")
        print(f"{name}: {report.verdict}, det F {set(report.sign_test.det_f)}, det P {set(report.sign_test.det_p)}")
    return figure


def signals_behind(system, material, cm):
    return system.weights @ np.exp(-np.outer(mect.attenuation(material, system.energies), cm))


def against_the_bound(material, edges, cm):
    system = mect.System.binned(SOURCE, edges)
    mean = signals_behind(system, material, cm)
    counts = np.random.default_rng(0).poisson(mean[..., None], (*mean.shape, DRAWS))
    truth, found = exact_ml(mean, system).sino, exact_ml(counts, system).sino.astype(float)
    sigma = np.sqrt(np.einsum("iir->ir", mect.crlb(truth, system)))
    centre, spread = found.mean(axis=2), found.std(axis=2)
    figure, axes = panels(3)
    for i, ax in enumerate(axes):
        ax.fill_between(cm, centre[i] - spread[i], centre[i] + spread[i], alpha=0.3, label="spread of the estimates")
        ax.errorbar(cm, truth[i], sigma[i], fmt="o", color="C3", markersize=3, label="noise-free, and the bound")
        ax.plot(cm, centre[i], "k", linewidth=1, label="mean estimate")
        ax.set(xlabel=f"{material} (cm)", title=BASIS.names[i])
    axes[0].legend()
    steps = exact_ml(counts[..., :1000], system, solver="safeguarded").iterations
    print(
        f"{material}: the spread is within {np.abs(spread / sigma - 1).max():.1%} of the bound, the bias within "
        f"{np.abs((centre - truth) / sigma).max():.3f} σ; the safeguarded solver takes {np.median(steps):g} "
        f"iterations, and at most {steps.max()}"
    )
    return figure


def fan_beam(phantom, source_to_axis):
    """62° on an arc of 245 detectors. The paper gives no distances: these just cover the phantom."""
    fan = mect.FanBeam(source_to_axis, 2 * source_to_axis, 2 * source_to_axis * np.radians(62) / 245, curved=True)
    theta = np.radians(np.arange(360))
    sino = exact_ml(mect.simulate(phantom, PAPER, theta, fan, 245, seed=0), PAPER).sino
    sino, theta, pixel_size = mect.fan_to_parallel(sino, theta, fan)
    mu = mect.monochromatic(mect.recon(sino, theta, pixel_size=pixel_size), BASIS, KEV)[0]
    true, x = phantom.image(KEV, len(mu), pixel_size), (np.arange(len(mu)) - 122) * pixel_size

    figure, (left, middle, right) = panels(3)
    for ax, image, title in ((left, true, "object"), (middle, mu, "reconstruction")):
        mect.plot_image(
            ax, image, pixel_size, title=f"{title} at {KEV} keV", unit="1/cm", vmin=0, vmax=1.1 * true.max()
        )
    right.plot(x, true[122], x, mu[122], linewidth=1)
    right.set(xlabel="x (cm)", ylabel="µ (1/cm)", title="centre line")
    if phantom.inserts:
        error = np.abs(phantom.insert_means(mu, pixel_size) / [part.attenuation(KEV) for part in phantom.inserts] - 1)
        print("Worst insert at 0.6 to 1.8 cm:", *(f"{worst:.2%}" for worst in error.reshape(5, 5).max(axis=0)))
    else:
        radius = np.hypot(x, x[:, None])
        print(f"Water's centre against its rim: {mu[radius < 3].mean() / mu[abs(radius - 13) < 1].mean() - 1:+.3%}")
    return figure


def thresholds():
    water = 20 * BASIS.fit("water", system=PAPER)
    for criterion in (None, "determinant", KEV):
        edges = [30, 75, 100, 160]
        if criterion:
            edges = mect.optimize_thresholds(SOURCE, water, 3, limits=(30, 160), criterion=criterion).tolist()
        system = mect.System.binned(SOURCE, edges)
        sigma, tau = np.sqrt(np.diag(mect.crlb(water, system))), mect.monochromatic_std(water, system, KEV)
        print(f"Edges {edges} ({criterion or 'the paper'}): σ = {sigma.round(2)}, σ of τ({KEV} keV) = {tau:.4f}")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", r"\d+ of \d+ rays are flagged")
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "figures")
    folder.mkdir(parents=True, exist_ok=True)
    figures = {
        "basis": basis_functions(),
        "detectors": detectors(),
        "water": against_the_bound("water", [30, 75, 100, 160], np.arange(1, 29, 3)),
        "iron": against_the_bound("iron", [30, 110, 140, 160], np.linspace(0.1, 3, 10)),
        "water_phantom": fan_beam(mect.Phantom.water(), 32),
        "resolution_phantom": fan_beam(mect.Phantom.resolution(), 28),
    }
    thresholds()
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=110)
    print(f"Wrote {len(figures)} figures to {folder}")
