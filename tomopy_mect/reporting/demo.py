"""The paper's phantoms as files: simulated scans, and the demo."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._checks import Floats
from ..calibration import Calibration
from ..io import Scan, read_result, write_scan
from ..io.files import FORMAT_VERSION, PathLike, check_output, replacing
from ..physics import System
from ..pipeline.decomposing import decompose_file
from ..pipeline.reconstructing import recon_file
from ..reconstruction import FanBeam
from ..simulation import Phantom, simulate
from ..simulation.scanner import PAPER_COLUMNS, PAPER_VIEWS, paper_fan, paper_spectrum, paper_system
from . import plots

# The paper gives no distances. With these, in cm from source to axis, its fan just covers each phantom.
PHANTOMS = {"water": (Phantom.water, 32.0), "resolution": (Phantom.resolution, 28.0)}
DEMO_KEV = 75.5
DEMO_FILES = ("scan.h5", "tube.csv", "system.toml", "sino.h5", "images.h5", "demo.png")
_DEMO_SYSTEM = f"""format_version = {FORMAT_VERSION}
basis = ["photoelectric", "compton", "rayleigh"]

[source]
spectrum = "tube.csv"
photons = 1e7

[detector]
edges = [30, 75, 100, 160]
"""


class Demo(NamedTuple):
    phantom: Phantom
    true: Floats
    measured: Floats


def scan_phantom(
    name: str,
    system: System | Calibration,
    *,
    views: int = PAPER_VIEWS,
    columns: int = PAPER_COLUMNS,
    rows: int = 1,
    parallel: bool = False,
    noise: bool = True,
    seed: int = 0,
) -> tuple[Scan, FanBeam | float]:
    """A scan, and its fan or its pixel size in cm."""
    phantom, distance = PHANTOMS[name]
    fan = paper_fan(distance, max(columns, 1))
    geometry: FanBeam | float = fan.pixel_size / 2 if parallel else fan
    theta = np.linspace(0, np.pi if parallel else 2 * np.pi, views, endpoint=False)
    proj = simulate(phantom(), system, theta, geometry, columns, rows=rows, noise=noise, seed=seed)
    proj = proj.astype(np.uint32 if proj.dtype.kind == "i" and proj.max() < 2**32 - 2 else np.float32)
    flat = np.array([np.broadcast_to(air, (1, rows, columns)) for air in system.air], np.float32)
    return Scan(proj, flat, None, theta), geometry


def run_demo(folder: PathLike, *, overwrite: bool) -> Demo:
    """Simulate, decompose and reconstruct the resolution phantom, and leave `DEMO_FILES` in `folder`."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    scan_file, tube_file, system_file, sino, images, picture = (
        check_output(Path(folder, n), [], overwrite=overwrite) for n in DEMO_FILES
    )
    system = paper_system()
    phantom = Phantom.resolution()
    scan, fan = scan_phantom("resolution", system)
    assert isinstance(fan, FanBeam)
    write_scan(scan_file, scan)
    tube = paper_spectrum()
    header = f"# format_version = {FORMAT_VERSION}\nenergy_keV,photons"
    np.savetxt(tube_file, np.column_stack([tube.energies, tube.photons]), "%.10g", ",", header=header, comments="")
    system_file.write_text(_DEMO_SYSTEM, encoding="utf-8")
    decompose_file(scan_file, system_file, sino, overwrite=True)
    distances = fan.source_to_axis, fan.source_to_detector
    options: dict[str, Any] = {"denoise": 1.0, "energies": [DEMO_KEV], "effective_z": True, "filter_name": "shepp"}
    recon_file(sino, images, pixel_size=fan.pixel_size, fan=distances, curved=True, overwrite=True, **options)

    result = read_result(images)
    assert result.pixel_size is not None
    mu, z, electrons = (stack[0] for stack in result.maps.values())
    _draw(picture, system, result.pixel_size, mu, z, electrons)
    true = np.array([insert.attenuation(DEMO_KEV) for insert in phantom.inserts])
    return Demo(phantom, true, phantom.insert_means(mu.astype(np.float64), result.pixel_size))


def _draw(path: Path, system: System, pixel_size: float, *images: np.ndarray) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(14, 3.3), layout="constrained")
    axes = figure.subplots(1, 4)
    plots.plot_system(axes[0], system)
    mu, z, electrons = (
        image[len(image) // 7 : -len(image) // 7, len(image) // 7 : -len(image) // 7] for image in images
    )
    plots.plot_image(axes[1], mu, pixel_size, title=f"µ at {DEMO_KEV} keV", unit="1/cm", vmin=0.1, vmax=0.4)
    plots.plot_image(axes[2], z, pixel_size, title="Effective Z", cmap="viridis", vmin=5, vmax=15)
    plots.plot_image(
        axes[3], electrons, pixel_size, title="Electron density", unit="relative to water", vmin=0.6, vmax=1.7
    )
    with replacing(path) as temporary:
        figure.savefig(temporary, format="png", dpi=100, metadata={"format_version": str(FORMAT_VERSION)})
