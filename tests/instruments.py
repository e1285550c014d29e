"""Instruments whose true spectra lie outside the fit's model, with rough descriptions of them, and scans of a rod."""

from typing import NamedTuple

import numpy as np
import scipy.io
from scipy.special import ndtr

import tomopy_mect as mect

import support

BASIS = ["water", "Al"]
TURN = np.radians(np.arange(0, 360, 3.0))


class Instrument(NamedTuple):
    true: mect.System
    rough: mect.System
    rod_cm: float


def other_tube(kvp, filters_mm, photons=1e6):
    """Kramers's law behind the anode's own tungsten, with its K lines: no model that the package has."""
    energies = np.arange(8.25, kvp, 0.5)
    shape = (kvp / energies - 1) ** 0.9 * np.exp(
        -2.5e-4 * (1 - (energies / kvp) ** 2) * mect.attenuation("W", energies)
    )
    for keV, share in ((58.2, 0.3), (59.2, 0.5), (67.2, 0.2)):
        shape += shape.sum() * 0.06 * max(kvp / 69.5 - 1, 0) * share * (np.abs(energies - keV) < 0.25)
    for material, mm in filters_mm.items():
        shape *= np.exp(-mm / 10 * mect.attenuation(material, energies))
    return mect.Spectrum(energies, shape).scaled(photons)


def described(kvp, filters_mm, sign):
    """SpekPy's tube, with the voltage 3% off and every filter 20% off."""
    off = {material: mm * (1 + 0.2 * sign) for material, mm in filters_mm.items()}
    return mect.tube_spectrum(round(kvp * (1 + 0.03 * sign), 1), filters_mm=off, step=0.5 if kvp < 50 else 1)


def with_a_tail(spectrum, edges, fwhm, tail):
    """A Gaussian peak, and a flat tail below it."""
    energies, limits = spectrum.energies, np.array(edges, float)[:, None]
    above = (1 - tail) * ndtr((energies - limits) / fwhm * 2.355) + tail * np.clip(1 - limits / energies, 0, 1)
    return -np.diff(above, axis=0) * spectrum.photons


def pink_beam(sign, data=None, bins=2):
    """At 30 kV behind rhodium, on 0.45 mm of silicon. With `data`, the spectrum is VICTRE's."""
    filters = {"Rh": 0.05, "Be": 1}
    tube = mect.read_spectrum(data / "spectra/W30kVp_Rh50um_Be1mm.spc").scaled(1e6) if data else other_tube(30, filters)
    edges, basis = np.array([10, 20, np.inf] if bins == 2 else [10, np.inf]), BASIS[:bins]
    absorbed = -np.expm1(-0.045 * mect.attenuation("Si", tube.energies))
    true = mect.System(tube.energies, with_a_tail(tube, edges, 2.5, 0.1) * absorbed, basis)
    return Instrument(
        true, mect.System.binned(described(30, filters, sign), edges + 2 * sign, basis, layers=[("Si", 0.045)]), 2.5
    )


def panel(sign, data=None):
    """At 80 and 140 kV. It is said to have 0.6 mm of CsI, and has 0.2 mm of GOS, from which fluorescence escapes."""
    settings = (80, {"Al": 3}), (140, {"Al": 3, "Cu": 0.5})
    parts = []
    for tube in (other_tube(*setting) for setting in settings):
        signal = tube.energies - 20 * (tube.energies > 50.24)
        stopped = -np.expm1(-0.02 * mect.attenuation("GOS", tube.energies))
        parts.append(mect.System(tube.energies, [tube.photons * stopped * signal], BASIS, gain=[signal]))
    rough = mect.System.integrating([described(*setting, sign) for setting in settings], BASIS, layers=[("CsI", 0.06)])
    return Instrument(mect.System.stacked(parts), rough, 15)


def counter(sign, data=None, bins=2, basis=BASIS):
    """At 120 kV, said to have 2 mm of CdTe. With `data`, it has the outside response and XCIST's tube."""
    edges, filters = (
        np.array({2: [29.5, 64.5, np.inf], 5: [29.5, 50.5, 61.5, 71.5, 82.5, np.inf]}[bins]),
        {"Al": 3, "Cu": 0.1},
    )
    if data:
        tube = mect.read_spectrum(data / "spectra/xcist_kVp120_tar7_bin1.dat").filtered("Al", 0.3).filtered("Cu", 0.01)
        response = scipy.io.loadmat(data / "response/detectorResponse.mat")["detectorResponse"]
        axes = {"incident_energies": np.arange(1.0, 151), "detected_energies": np.arange(1.0, 181)}
        made = mect.System.binned(tube.scaled(1e6), edges, basis, response=response, **axes)
        true = mect.System(made.energies, made.weights, basis)
    else:
        tube = other_tube(120, filters)
        true = mect.System(tube.energies, with_a_tail(tube, edges, 9, 0.35), basis)
    return Instrument(
        true, mect.System.binned(described(120, filters, sign), edges + 2 * sign, basis, layers=[("CdTe", 0.2)]), 18
    )


def rod_scan(true, layers, geometry, *, theta=TURN, columns=200, center=101.3, bowtie=0.0, scatter=0.0, rows=8):
    """A noisy scan of discs `[(material, diameter, x, y)]`, each inside the first. Pixels average three rays.

    `bowtie` is cm of aluminium for each column. `scatter` is a share of the primary behind the thickest ray.
    """
    u = (np.arange(columns) - center + np.array([-1, 0, 1])[:, None, None] / 3) * getattr(
        geometry, "pixel_size", geometry
    )
    angles = theta[:, None]
    if isinstance(geometry, mect.FanBeam):
        gamma = np.arctan(u / geometry.source_to_detector)
        angles, u = angles - gamma, geometry.source_to_axis * np.sin(gamma)
    chords = [
        np.sqrt(np.maximum(diameter**2 - 4 * (u - x * np.cos(angles) - y * np.sin(angles)) ** 2, 0))
        for _, diameter, x, y in layers
    ]
    chords[0] = chords[0] - sum(chords[1:])
    filters = {"Al@2.699": bowtie * np.ones(columns)}
    mean = support.behind(true, filters | {layer[0]: cm for layer, cm in zip(layers, chords, strict=True)}).mean(axis=1)
    mean = mean + scatter * mean.min(axis=2, keepdims=True)
    unit = (true.variance(np.zeros(len(true.basis))) / true.air)[:, None, None, None]
    proj = unit * support.noisy(np.repeat(mean[:, :, None], rows, axis=2) / unit)
    flat = np.repeat(support.behind(true, filters)[:, None, None], rows, axis=2)
    return mect.Scan(proj.astype(np.float32), flat, theta=theta)


def fitted(instrument, material="water", **faults):
    """From a rod that fills three quarters of the detector, a little off the axis of a fan."""
    cm = instrument.rod_cm
    fan = mect.FanBeam(3 * cm, 6 * cm, cm / 75)
    scan = rod_scan(instrument.true, [(material, cm, 0.05 * cm, -0.03 * cm)], fan, **faults)
    return mect.fit_system(scan, instrument.rough, material, fan)


def errors_of_mu(instrument, system, scatter=0.0):
    """The worst relative error of µ for water, PMMA and aluminium, over the middle 90% of the detected spectrum.

    Each is a third as opaque as the rod, and as opaque. A single bin has the material itself as its basis.
    """
    true = instrument.true
    shares = np.cumsum((true.weights.T / true.air).mean(axis=1))
    energies = np.linspace(*np.interp([0.05, 0.95], shares, true.energies), 9)
    worst = []
    for material in ("water", "PMMA", "Al"):
        ratio = mect.attenuation("water", energies[4]) / mect.attenuation(material, energies[4])
        cm = np.array([1 / 3, 1]) * instrument.rod_cm * ratio
        own = system if len(true.air) > 1 else mect.System(system.energies, system.weights, [material])
        if own.pixel_filter is not None:
            own = mect.System(own.energies, own.weights, own.basis, gain=own.gain)
        mean = support.behind(true, {material: cm})
        sino = support.quietly(mect.decompose, mean + scatter * mean[:, 1:], own, true.air, bias_correction=False)
        mu = sino.T @ own.basis(energies) / cm[:, None]
        worst.append(np.abs(mu / mect.attenuation(material, energies) - 1).max())
    return np.array(worst)
