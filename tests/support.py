"""Systems and plain reference calculations that several test modules share."""

import warnings

import h5py
import numpy as np
import scipy.io
import scipy.optimize
import scipy.special

import tomopy_mect as mect
from tomopy_mect.simulation.scanner import paper_fan as paper_fan
from tomopy_mect.simulation.scanner import paper_spectrum

tube = paper_spectrum


def realistic(data, edges=(29.5, 50.5, 61.5, 71.5, 82.5, 180.5), basis=None, flux=1.0):
    """The outside data's photon-counting detector, by default with its authors' five bins."""
    photons, response = (
        scipy.io.loadmat(data / "response" / f"{name}.mat")[name] for name in ("incidentSpectrum", "detectorResponse")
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
    mu = np.array([mect.attenuation(name, energies) for name in layers])
    paths = np.stack(np.broadcast_arrays(*layers.values()))
    blocks = np.array_split(paths.reshape(len(mu), -1), 1 + paths[0].size // 256, axis=1)
    return np.hstack([weights @ np.exp(-mu.T @ block) for block in blocks]).reshape(len(weights), *paths.shape[1:])


def plain_optimum(system, counts, air=None, start=None):
    """Float64 Fisher scoring with backtracking, from zero by default, with no guard against running away."""
    _, weights, values = system.support
    scale = np.broadcast_to(1.0 if air is None else air / weights.sum(axis=1)[:, None], counts.shape)
    sino = np.zeros((len(values), counts.shape[1])) if start is None else np.array(start, float)
    active = np.arange(counts.shape[1])
    for _ in range(150):
        here, own, flux = sino[:, active], counts[:, active], scale[:, active]
        root = np.sqrt(_mean(system, here, flux))
        whitened = _whitened(system, here, flux)
        step = (np.linalg.pinv(whitened) @ (own / root - root).T[..., None])[..., 0].T
        size, before = np.linalg.norm(whitened @ step.T[..., None], axis=(1, 2)), deviance(system, here, own, flux)
        worse = np.arange(len(active))
        for _ in range(25):
            after = deviance(system, here[:, worse] + step[:, worse], own[:, worse], flux[:, worse])
            worse = worse[~(after <= before[worse] + 2e-9)]
            step[:, worse] *= 0.3
        sino[:, active] += step
        if not (active := active[size > 1e-4]).size:
            break
    return sino


def _passed(system, sino):
    return np.exp(np.minimum(-system.support.values.T @ sino, 300))


def _mean(system, sino, scale):
    return scale * (system.support.weights @ _passed(system, sino)) + 1e-300


def _whitened(system, sino, scale):
    """The Jacobian over σ, `(R, M, N)`."""
    _, weights, values = system.support
    passed = _passed(system, sino)
    return -(np.stack([weights * row @ passed for row in values]) * scale / np.sqrt(_mean(system, sino, scale))).T


def deviance(system, sino, counts, scale=1.0):
    return 2 * scipy.special.kl_div(counts, _mean(system, sino, scale)).sum(axis=0)


def distance_from_optimum(system, sino, counts, air=None):
    """For each ray `(N, R)`, how many σ it lies from the optimum that plain scoring reaches from it.

    If scoring from zero finds a deeper valley, it is the root of the deviance that is gained there.
    """
    counts = np.asarray(counts, float)
    scale = 1.0 if air is None else air / system.support.weights.sum(axis=1)[:, None]
    with np.errstate(all="ignore"):
        near, other = plain_optimum(system, counts, air, start=sino), plain_optimum(system, counts, air)
        gain = deviance(system, near, counts, scale) - deviance(system, other, counts, scale)
    distance = np.linalg.norm(_whitened(system, near, scale) @ (near - sino).T[..., None], axis=(1, 2))
    return np.fmax(distance, np.sqrt(np.maximum(gain, 0)))


def distance_by_simplex(system, sino, counts):
    """How many σ a simplex moves one ray `(N,)` downhill. It is slow, but leaves the valley less often than scoring."""
    start = sino.astype(float)[:, None]
    _, sizes, axes = np.linalg.svd(_whitened(system, start, 1.0)[0], full_matrices=False)
    best = scipy.optimize.minimize(
        lambda z: deviance(system, start + axes.T @ (z / sizes)[:, None], counts[:, None])[0],
        np.zeros(len(start)),
        method="Nelder-Mead",
        options={"xatol": 1e-6, "fatol": 1e-12, "maxfev": 5000},
    )
    return np.linalg.norm(best.x)


def distance_from_float64(system, counts, **options):
    """For each ray, how far the tuned solver's estimate is from the safeguarded one's, in the σ of its counts.

    The slopes are those behind the real object that fits best: a noisy estimate's can be anything.
    """
    tuned, exact = (quietly(mect.decompose, counts, system, solver=s, **options) for s in ("tuned", "safeguarded"))
    real = quietly(mect.decompose, counts, system, nonnegative=True, solver="safeguarded").astype(float)
    whitened = _whitened(system, real, np.isfinite(counts) + 1e-300)
    return np.linalg.norm(whitened @ (tuned.astype(float) - exact).T[..., None], axis=(1, 2))


def noisy(mean, draws=None, seed=0):
    """Poisson counts, with `draws` of each along a new last axis."""
    mean = mean if draws is None else np.multiply.outer(mean, np.ones(draws))
    return np.random.default_rng(seed).poisson(mean)


def quietly(function, *args, **kwargs):
    """For calls whose warnings are not what the test is about."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return function(*args, **kwargs)


def disc_sinogram(columns, theta, center):
    """`(theta, x)` of a unit disc of radius 0.39 n, with 1 more in a disc of radius 0.08 n at (0.2 n, 0.12 n)."""

    def chords(radius, x, y):
        s = np.arange(columns) - center - columns * (x * np.cos(theta) + y * np.sin(theta))[:, None]
        return 2 * np.sqrt(np.maximum((radius * columns) ** 2 - s**2, 0))

    return (chords(0.39, 0, 0) + chords(0.08, 0.2, 0.12)).astype(np.float32)


def measure_disc(image):
    """Of that image: centre, rim and insert over their true values; air; and the insert's offset in pixels."""
    n = len(image)
    x, y = np.meshgrid((np.arange(n) - (n - 1) / 2) / n, ((n - 1) / 2 - np.arange(n)) / n)
    r, d = np.hypot(x, y), np.hypot(x - 0.2, y - 0.12)
    values = image[r < 0.1].mean(), image[(abs(r - 0.34) < 0.02) & (d > 0.11)].mean(), image[d < 0.05].mean() / 2
    mass = (image - image[abs(d - 0.11) < 0.01].mean()) * (d < 0.1)
    offset = n * (np.array([np.average(x, weights=mass), np.average(y, weights=mass)]) - [0.2, 0.12])
    return np.array(values), image[abs(r - 0.46) < 0.02].mean(), offset


def small_scan(system, frames=24, rows=6, columns=40):
    """A noisy uint32 scan of a water disc, with flats and darks."""
    theta, rng = np.linspace(0, np.pi, frames, endpoint=False), np.random.default_rng(0)
    phantom = mect.Phantom(mect.Disc("water", 12.0), [mect.Disc("bone", 2.0, x=3.0)])
    proj = mect.simulate(phantom, system, theta, 16 / columns, columns, rows=rows, seed=0)
    flat = rng.poisson(system.air.reshape(len(proj), 1, -1, 1)[:, :, :1], (len(proj), 3, rows, columns))
    dark = rng.poisson(5, (len(proj), 2, rows, columns))
    return mect.Scan((proj + 5).astype(np.uint32), (flat + 5).astype(np.uint32), dark.astype(np.uint32), theta)


def wedge(first, second):
    """`(2, slabs)`: every pair of these thicknesses."""
    return np.array(np.meshgrid(first, second)).reshape(2, -1)


def assert_same_scan(found, expected):
    for name in ("proj", "flat", "dark", "thresholds", "mask"):
        a, b = getattr(found, name), getattr(expected, name)
        assert (a is None) == (b is None), name
        if a is not None:
            np.testing.assert_array_equal(a, b, strict=True)
    for name in ("energy", "saturation", "exposure", "flat_exposure", "monitor", "flat_monitor", "pixel_size"):
        if getattr(expected, name) is not None:
            np.testing.assert_allclose(getattr(found, name), getattr(expected, name), err_msg=name)
    assert found.cumulative == expected.cumulative
    assert (found.theta is None) == (expected.theta is None)
    if expected.theta is not None:
        np.testing.assert_allclose(found.theta, expected.theta, atol=1e-12)


def write_hdf5(path, datasets):
    """A file of `{"path": values, "path@attribute": value}`."""
    with h5py.File(path, "w") as root:
        for key, value in datasets.items():
            name, _, attribute = key.partition("@")
            (root[name].attrs if attribute else root)[attribute or name] = value
    return path


SCATTER = {
    "haze": lambda t: 0.05 * np.sqrt(t) * (1 - t),
    "build-up": lambda t: -0.05 * t * np.log(t),
    "floor": lambda t: 0.05,
}


def behind_slabs(system, cm, scatter=None):
    """Mean signals behind `(2, ...)` cm of Al and PMMA. With `scatter`, also a 3% non-linearity and an offset."""
    mean = behind(system, dict(zip(("Al", "PMMA"), cm, strict=True)))
    if scatter is None:
        return mean
    air = system.air.reshape(-1, *(1,) * (mean.ndim - 1))
    t = mean / air + SCATTER[scatter](mean / air)
    return air * (t * (1 - 0.03 * t) + 0.002)


def cubic(counts, slabs, signals):
    """The thicknesses that a plain cubic in two log signals, fitted to `counts` behind `slabs`, gives for `signals`."""

    def terms(values):
        u, v = np.log(values / counts.max(axis=1, keepdims=True))
        return np.transpose([u**i * v**j for i in range(4) for j in range(4 - i)])

    return (terms(signals) @ np.linalg.lstsq(terms(counts), slabs.T, rcond=None)[0]).T
