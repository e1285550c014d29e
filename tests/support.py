"""Systems and plain reference calculations that several test modules share."""

from importlib.resources import files

import numpy as np
import scipy.io

import tomopy_mect as mect


def tube():
    table = np.loadtxt(files("tomopy_mect") / "simulation/tube_160kVp.csv", delimiter=",")
    return mect.Spectrum(*table.T).scaled(1e7)


def realistic(data, edges=(29.5, 50.5, 61.5, 71.5, 82.5, 180.5), basis=None, flux=1.0):
    """The outside data's photon-counting detector, by default with its authors' five bins."""
    photons, response = (
        scipy.io.loadmat(data / "response" / f"{name}.mat")[name]
        for name in ("incidentSpectrum", "detectorResponse")
    )
    spectrum = mect.Spectrum(np.arange(1.0, 151.0), flux * photons.ravel())
    return mect.System.binned(spectrum, edges, basis, response=response)


def thorax(data, materials=3):
    """The outside data's thorax: its system, and the file's own record."""
    path = data / "thorax" / f"thorax_hig_{materials}_cor.mat"
    record = scipy.io.loadmat(path, squeeze_me=True, struct_as_record=False)["FWD"]
    basis = mect.Basis.from_table(record.E, record.T.T, list(record.mat), units="g/cm^2")
    return mect.System(record.E, record.D * record.N0, basis), record


def behind(system, layers):
    """Mean signals behind `{material: cm}`, from tabulated attenuation and not from the basis."""
    energies, weights, _ = system.support
    tau = sum(np.multiply.outer(cm, mect.attenuation(name, energies)) for name, cm in layers.items())
    return np.moveaxis(np.exp(-tau) @ weights.T, -1, 0)
