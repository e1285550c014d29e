"""The other ways in which people decompose."""

import time

import numba
import numpy as np

import tomopy_mect as mect


def rtk_simplex(spectrum, edges, counts):
    """RTK's estimates `(N, R)` for ideal bins on 1 keV samples, set to converge, and its time on one core."""
    import itk
    from itk import RTK

    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(1)
    system = as_rtk_sees(spectrum, edges)
    rays, size = counts.shape[1], len(system.energies)
    # RTK counts energies by index, from 1, and wants its thresholds as whole indices.
    thresholds = itk.VariableLengthVector[itk.D](len(edges))
    for i, index in enumerate(np.searchsorted(system.energies, edges)):
        thresholds[i] = int(index) + 1
    inputs = {
        "InputDecomposedProjections": vector_image(itk, np.zeros((rays, len(system.basis)))),
        "InputMeasuredProjections": vector_image(itk, counts.T),
        "InputIncidentSpectrum": itk.image_from_array(
            np.tile(np.append(spectrum.photons, 0), (1, rays, 1)).astype(np.float32)
        ),
        "DetectorResponse": itk.image_from_array(np.eye(size + 1, dtype=np.float32)),
        "MaterialAttenuations": itk.image_from_array(
            np.ascontiguousarray(system.basis(np.append(system.energies, 200)).T, np.float32)
        ),
    }
    vectors, matrix = itk.VectorImage[itk.F, 3], itk.Image[itk.F, 2]
    simplex = RTK.SimplexSpectralProjectionsDecompositionImageFilter[
        vectors, vectors, itk.Image[itk.F, 3], matrix, matrix
    ].New()
    settings = {"Thresholds": thresholds, "NumberOfIterations": 1000, "OptimizeWithRestarts": True}
    for name, value in (inputs | settings).items():
        getattr(simplex, "Set" + name)(value)
    start = time.perf_counter()
    simplex.Update()
    seconds = time.perf_counter() - start
    return itk.array_from_image(simplex.GetOutput(0)).reshape(rays, -1).T, seconds


def as_rtk_sees(spectrum, edges):
    """RTK gives half of each threshold's sample to either side, as an edge in the sample's middle does."""
    return mect.System.binned(spectrum, np.add(edges, 0.5))


def vector_image(itk, values):
    array = np.ascontiguousarray(values, np.float32)[None, None]
    return itk.image_from_array(array, ttype=itk.VectorImage[itk.F, 3])


@numba.njit(nogil=True, fastmath=True)
def _interpolate(logs, table, low, scale, out):
    for r in range(logs.shape[1]):
        u = min(max((logs[1, r] - low[0]) * scale[0], 0.0), table.shape[0] - 1.001)
        v = min(max((logs[0, r] - logs[1, r] - low[1]) * scale[1], 0.0), table.shape[1] - 1.001)
        i, j = int(u), int(v)
        a, b = np.float32(u - i), np.float32(v - j)
        for n in range(2):
            near = table[i, j, n] + b * (table[i, j + 1, n] - table[i, j, n])
            far = table[i + 1, j, n] + b * (table[i + 1, j + 1, n] - table[i + 1, j, n])
            out[n, r] = near + a * (far - near)


def lookup_table(system, proj, flat, size=256):
    """A function that decomposes two bins by bilinear interpolation, and the array that it fills.

    The table runs over the hard bin's log and the difference of the logs, just as far as the data does.
    """
    logs = np.log(proj / flat)
    axes = [np.linspace(a.min(), a.max(), size) for a in (logs[1], logs[0] - logs[1])]
    hard, difference = np.meshgrid(*axes, indexing="ij")
    counts = system.air[:, None, None] * np.exp([hard + difference, hard])
    exact = mect.decompose(counts, system, solver="safeguarded", bias_correction=False)
    table = np.ascontiguousarray(np.moveaxis(exact, 0, -1))
    low, scale = np.float32([[axis[0] for axis in axes], [1 / (axis[1] - axis[0]) for axis in axes]])
    out = np.ones_like(proj)

    def run():
        np.log(np.divide(proj, flat, out=logs), out=logs)
        _interpolate(logs.reshape(2, -1), table, low, scale, out.reshape(2, -1))

    return run, out


def rtk_fdk(sino, theta, cone):
    """RTK's CPU FDK on one thread, as a function that returns the volume in our layout. `sino` is `(theta, y, x)`."""
    import itk
    from itk import RTK as rtk

    itk.MultiThreaderBase.SetGlobalMaximumNumberOfThreads(1)
    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(1)
    _, rows, columns = sino.shape
    geometry = rtk.ThreeDCircularProjectionGeometry.New()
    for beta in np.degrees(theta):
        geometry.AddProjection(cone.source_to_axis, cone.source_to_detector, float(beta))

    def centred(array, spacing):
        image = itk.image_from_array(array)
        image.SetSpacing(spacing)
        image.SetOrigin([-(n - 1) / 2 * step for n, step in zip(array.shape[::-1], spacing, strict=True)])
        return image

    def run():
        fdk = rtk.FDKConeBeamReconstructionFilter[itk.Image[itk.F, 3]].New()
        fdk.SetInput(0, centred(np.zeros((columns, rows, columns), np.float32), [cone.voxel_size] * 3))
        fdk.SetInput(1, centred(sino, [cone.pixel_size, cone.pixel_size, 1]))
        fdk.SetGeometry(geometry)
        fdk.Update()
        # Its axis is y, and its z is our −y.
        return itk.array_from_image(fdk.GetOutput()).swapaxes(0, 1)

    return run


def rtk_mechlem(counts, system, theta, pixel_size, side, weights, iterations=50, subsets=4):
    """RTK's one-step images `(3, side, side)` from parallel counts `(5, theta, x)`, and its time on one core.

    Its unknowns are per mm. It returns zeros for a single slice, so it gets two, on either side of the one row.
    """
    import itk
    from itk import RTK as rtk

    itk.MultiThreaderBase.SetGlobalMaximumNumberOfThreads(1)
    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(1)
    # Energies that carry nothing would overflow its exponentials.
    mm, used = 10 * pixel_size, system.weights.sum(axis=0) > 1e-6 * system.air.sum()

    def vectors(array):
        kind = itk.Image[itk.Vector[itk.F, array.shape[3]], 3]
        image = kind.New(Regions=array.shape[2::-1])
        image.Allocate()
        itk.PyBuffer[kind].GetArrayViewFromImage(image)[:] = array
        image.SetSpacing([mm] * 3)
        image.SetOrigin([-(n - 1) / 2 * mm for n in array.shape[2::-1]])
        return image

    geometry = rtk.ThreeDCircularProjectionGeometry.New()
    for angle in np.degrees(theta):
        geometry.AddProjection(side * mm, 0.0, float(angle))
    volume, measured = vectors(np.zeros((side, 2, side, 3))), vectors(np.moveaxis(counts, 0, -1)[:, None])
    spectrum = itk.image_from_array(np.ones((1, counts.shape[2], used.sum()), np.float32))
    spectrum.SetSpacing([1, mm, mm])
    spectrum.SetOrigin([0, measured.GetOrigin()[0], 0])
    mechlem = rtk.MechlemOneStepSpectralReconstructionFilter[type(volume), type(measured), type(spectrum)].New()
    settings = {
        "InputMaterialVolumes": volume,
        "InputMeasuredProjections": measured,
        "InputIncidentSpectrum": spectrum,
        "BinnedDetectorResponse": itk.vnl_matrix_from_array(np.array(system.weights[:, used], "f4", order="C")),
        "MaterialAttenuations": itk.vnl_matrix_from_array(
            np.array(system.basis(system.energies[used]).T / 10, "f4", order="C")
        ),
        "Geometry": geometry,
        "BackProjectionFilter": 1,  # Joseph's
        "NumberOfIterations": iterations,
        "NumberOfSubsets": subsets,
        "RegularizationRadius": [1, 1, 1],
        "RegularizationWeights": list(weights),
    }
    for name, value in settings.items():
        getattr(mechlem, "Set" + name)(value)
    start = time.perf_counter()
    mechlem.Update()
    seconds = time.perf_counter() - start
    return np.moveaxis(itk.array_from_image(mechlem.GetOutput()).mean(axis=1), -1, 0), seconds
