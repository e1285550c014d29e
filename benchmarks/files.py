"""Memory and time from file to file: python benchmarks/files.py [FOLDER]

It needs 12 GB of room in FOLDER, by default the temporary one. Each run is a process of its own.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
from common import describe_machine, noisy_scan

import tomopy_mect as mect

import support

SYSTEM = mect.System.binned(support.tube(), [30, 75, 100, 160])
# Reads the scan, and writes as many bytes as the sinograms have. Like us, it ends with them on the disk.
COPY = """
import os, sys, h5py, numpy as np
with h5py.File(sys.argv[1]) as scan, h5py.File(sys.argv[2], "w") as copy:
    blank = np.zeros((32, *scan["exchange/data"].shape[1:]), "u2")
    for name in ("exchange", "exchange_1", "exchange_2", None):
        source = scan[name or "exchange"]["data"]
        target = copy.create_dataset(name or "status", source.shape, source.dtype if name else "u2")
        for start in range(0, len(source), 32):
            target[start : start + 32] = source[start : start + 32] if name else blank
with open(sys.argv[2]) as file:
    os.fsync(file.fileno())
"""


def measure(*arguments):
    """The best seconds and the peak MB of a Python process, over three runs."""
    results = []
    for _ in range(3):
        Path(arguments[-1]).unlink(missing_ok=True)
        os.sync()
        start = time.perf_counter()
        # Started from a small process: a child inherits its parent's peak.
        launcher = (
            "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
            "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
        )
        peak = subprocess.check_output([sys.executable, "-S", "-c", launcher, sys.executable, *map(str, arguments)])
        results.append((time.perf_counter() - start, int(peak) / 1024))
    return min(results)


def write(path, frames):
    chords = 25 * np.sqrt(np.maximum(1 - np.linspace(-1.1, 1.1, 512) ** 2, 0))
    proj, flat = noisy_scan(SYSTEM, {"water": chords}, 8, rows=frames[1])
    with h5py.File(path, "w") as root:
        for m, name in enumerate(("exchange", "exchange_1", "exchange_2")):
            root[f"{name}/data_white"], root[f"{name}/theta"] = flat[m], np.arange(frames[0]) * 180 / frames[0]
            data = root.create_dataset(f"{name}/data", (*frames, 512), "u4")
            for start in range(0, frames[0], 8):
                data[start : start + 8] = proj[m]


if __name__ == "__main__":
    print(describe_machine())
    print("| scan | command | seconds | peak MB | × plain copy |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory(dir=sys.argv[1] if len(sys.argv) > 1 else None) as name:
        scan, system, sino, other = (Path(name, file) for file in ("scan.h5", "system.h5", "sino.h5", "other.h5"))
        mect.write_system(system, SYSTEM)
        for frames in ((640, 64), (640, 640)):
            write(scan, frames)
            copy, _ = measure("-c", COPY, scan, other)
            for command in (
                ("convert", scan, "-o", other),
                ("decompose", scan, "--system", system, "-o", sino),
                ("recon", sino, "--pixel-size-mm", 0.5, "-o", other),
            ):
                seconds, peak = measure("-m", "tomopy_mect", *command)
                ratio = "" if command[0] == "recon" else f"{seconds / copy:.1f}"
                print(f"| {scan.stat().st_size / 1e6:.0f} MB | {command[0]} | {seconds:.1f} | {peak:.0f} | {ratio} |")
