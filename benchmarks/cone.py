"""The figures of docs/cone-beam.md: python benchmarks/cone.py [section ...]

Run it on an idle machine. RTK needs the `bench` extra, and `memory` 14 GB of disk.
"""

import importlib.util
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import best_times, run_sections

import tomopy_mect as mect

from cones import distances, line_integrals, readings

TURN = np.radians(np.arange(360.0))


def rtk():
    if not importlib.util.find_spec("itk"):
        return print("RTK: skipped, the bench extra is absent")
    from rivals import rtk_fdk

    cone = mect.ConeBeam(20, 40, 0.06)
    sino = line_integrals([(3.3, 0, 0, 0, 1), (1, 1.2, 0.8, 1.5, 1)], TURN, cone, 256, 256, power=3)
    runs = rtk_fdk(sino[0], TURN, cone), lambda: mect.recon(sino, TURN, geometry=cone, ncore=1)[0]
    theirs, ours = (run() for run in runs)
    inside = distances(ours, cone, (0, 0, 0)) < 3
    apart = np.linalg.norm((ours - theirs)[inside]) / np.linalg.norm(theirs[inside])
    print(f"Inside a smooth ball we differ from RTK by {apart:.1e} RMS")
    slow, one, two = best_times(*runs, lambda: mect.recon(sino, TURN, geometry=cone, ncore=2), repeats=2)
    print(f"256³ from 360 views: RTK {slow:.1f} s, we {one:.2f} s: {slow / one:.1f} times; two cores {two:.2f} s")


def errors():
    """Of small balls at half the field's radius, and of one that fills the cone."""
    print("| half angle | small ball | short scan | large ball | near its pole |\n|---|---|---|---|---|")
    for degrees in (2, 5, 7, 10, 15, 20):
        near = 2.4 / np.tan(np.radians(degrees))
        cone, small = mect.ConeBeam(near, 2 * near, 0.14), [(0.5, 1.5, 0, 2.4, 1)]
        cells = []
        for theta in (TURN[::2], TURN[: int(183 + 2 * np.degrees(np.arctan(3.4 / near)))]):
            volume = mect.recon(line_integrals(small, theta, cone, 128, 96), theta, geometry=cone)[0]
            cells.append(readings(volume, cone, small)[0, 0])
        volume = mect.recon(line_integrals([(2.9, 0, 0, 0, 1)], TURN[::2], cone, 128, 96), TURN[::2], geometry=cone)[0]
        cells += [volume[distances(volume, cone, (0, 0, z)) < 0.25].mean() for z in (0, 2.4)]
        print(f"| {degrees}° |", " | ".join(f"{cell - 1:+.1%}" for cell in cells), "|")


def memory():
    """Few views keep it short: they are read eight at a time, so their number costs no memory."""
    theta, system = TURN[::10], mect.System([30, 60, 120], 1e6 * np.eye(3))
    cone = mect.ConeBeam(20, 40, 0.015)
    cm = line_integrals([(3, 0, 0, 0, 1)], theta, cone, 1024, 1024)
    proj = 1e6 * np.exp(-mect.attenuation("water", system.energies).astype(np.float32)[:, None, None, None] * cm)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        mect.write_scan(folder / "scan.h5", mect.Scan(proj, theta=theta))
        mect.decompose_file(folder / "scan.h5", system, folder / "sino.h5")
        options = "pixel_size=0.015, fan=(20, 40), cone=True"
        code = "import sys, tomopy_mect as m\n"
        code += "def peak(): return int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]) // 1000\n"
        code += f"before = peak(); m.recon_file(*sys.argv[1:], {options}); print(before, peak())"
        start = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-c", code, folder / "sino.h5", folder / "out.h5"],
            capture_output=True,
            text=True,
            check=True,
        )
        print(
            "3 × 1024³ from 36 views: {} MB after the import, and {} MB at the peak,".format(*done.stdout.split()),
            f"{time.perf_counter() - start:.0f} s",
        )


if __name__ == "__main__":
    run_sections(rtk, errors, memory)
