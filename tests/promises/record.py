"""Keep what a release offers and writes: python tests/promises/record.py COMMIT WORK_FOLDER

Run it with that commit's package on the path. The files name their inputs by absolute path, so choose a
neutral and empty WORK_FOLDER, such as /scans. A kept release is never recorded again.
"""

import contextlib
import dataclasses
import inspect
import json
import shutil
import sys
from pathlib import Path

import numpy as np

import tomopy_mect as mect
from tomopy_mect.cli.parser import build_parser

HERE = Path(__file__).parent
ROWS, COLUMNS = 2, 12
MODELS = ("typed.toml", "counter.toml", "tabulated.toml", "cix.h5", "bowtie.h5", "mean_pixel.h5", "per_pixel.h5")
SCANS = ("scan.h5", "scan_tiff")
RESULTS = ("sino.h5", "images.h5")
TYPED = """basis = ["water", "Al"]
[source]
spectrum = "tube.csv"
filters_mm = { Cu = 0.1 }
photons = 1e6
[detector]
edges = [25, 45, 65, inf]
resolution = 5
"""


def public_things():
    for name in mect.__all__:
        thing = getattr(mect, name)
        yield name, thing
        if inspect.isclass(thing):
            ours = [kind for kind in thing.__mro__ if kind.__module__.startswith("tomopy_mect")]
            members = {member for kind in ours for member in (*vars(kind), *inspect.get_annotations(kind))}
            yield from ((f"{name}.{m}", getattr(thing, m, None)) for m in sorted(members) if not m.startswith("_"))


def signatures():
    """Each public name with its parameters. A keyword-only one starts with "*", and an optional one ends in "="."""

    def spelt(parameter):
        keyword_only = "*" if parameter.kind is parameter.KEYWORD_ONLY else ""
        return keyword_only + parameter.name + ("" if parameter.default is parameter.empty else "=")

    def named(thing):
        parameters = inspect.signature(thing).parameters.values() if callable(thing) else ()
        return [spelt(p) for p in parameters if not p.kind.name.startswith("VAR") and not p.name.startswith("_")]

    return {name: " ".join(named(thing)) for name, thing in public_things()}


def flags():
    """For each command, its flags. An optional one ends in "="."""
    (commands,) = (action.choices for action in build_parser()._actions if action.choices)
    return {
        name: " ".join(flag + ("" if a.required else "=") for a in parser._actions for flag in a.option_strings)
        for name, parser in commands.items()
    }


def write_files():
    energies = np.arange(22.5, 100, 5)
    np.savetxt("tube.csv", np.column_stack([energies, 100 - energies]), "%g", ",", header="keV,photons", comments="")
    Path("typed.toml").write_text(TYPED, encoding="utf-8")
    tube, counter = mect.read_spectrum("tube.csv").scaled(1e6), mect.read_system("typed.toml")
    table = mect.Basis.from_table(energies, counter.basis(energies), ["light", "heavy"], units="g/cm^2")
    mect.write_system("counter.toml", counter)
    mect.write_system("tabulated.toml", mect.System.integrating([tube, tube.filtered("Sn", 0.03)], table, gain=0.1))
    mect.write_system("cix.h5", mect.System.cix(tube))
    mect.write_system("bowtie.h5", counter.filtered("Al", np.linspace(0, 1, ROWS * COLUMNS).reshape(ROWS, COLUMNS)))

    cm = np.array(np.meshgrid(np.linspace(0, 2, 4), np.linspace(0, 8, 4))).reshape(2, -1)
    slabs = counter.forward([cm[1], 2.7 * cm[0]]) + 0.01 * counter.air[:, None]
    uneven = np.linspace(0.995, 1.005, ROWS * COLUMNS).reshape(ROWS, COLUMNS)
    mect.write_system("mean_pixel.h5", mect.calibrate(slabs, cm, ["Al", "water"]))
    mect.write_system("per_pixel.h5", mect.calibrate(slabs[..., None, None] ** uneven, cm, ["Al", "water"]))

    def counters(bins):
        return bins[::-1].cumsum(axis=0)[::-1].astype(np.uint32) + 3

    theta = np.linspace(0, np.pi, 20, endpoint=False)
    proj = mect.simulate(mect.Phantom(mect.Disc("water", 4)), counter, theta, 0.5, COLUMNS, rows=ROWS, seed=0)
    flat = counters(np.multiply.outer(counter.air, np.ones((2, ROWS, COLUMNS))))
    scan = mect.Scan(counters(proj), flat, np.full_like(flat, 3), theta, cumulative=True, thresholds=[25, 45, 65])
    mask, metadata = np.eye(ROWS, COLUMNS, 4), {"measurement/gap": 1.5, "measurement/gap@units": "mm"}
    mect.write_scan("scan.h5", dataclasses.replace(scan, mask=mask, metadata=metadata))
    mect.convert_file("scan.h5", "scan_tiff", format="tiff")
    mect.decompose_file("scan.h5", "typed.toml", "sino.h5", fill=True)
    mect.recon_file("sino.h5", "images.h5", pixel_size=0.5, energies=[60], materials=["water", "bone"])
    mect.convert_file("images.h5", "images_tiff", format="tiff")


def contents(folder):
    """Every value that a user can read from a release's files, by file and name."""
    found = {}

    def keep(file, owner, *names):
        found.update({f"{file} {name}": getattr(owner, name) for name in names})

    for file in MODELS + RESULTS:
        model = mect.read_system(folder / file)
        sino = np.multiply.outer(np.linspace(1, 2, len(model.basis)), np.ones((ROWS, COLUMNS)))
        keep(file, model.basis, "names", "units")
        found[f"{file} forward"], found[f"{file} variance"] = model.forward(sino), model.variance(sino)
    for file in SCANS:
        scan = mect.read_scan(folder / file)
        keep(file, scan, "proj", "flat", "dark", "theta", "cumulative", "thresholds", "mask")
        found.update({f"{file} {key}": value for key, value in scan.metadata.items()})
    for file in RESULTS:
        result = mect.read_result(folder / file)
        keep(file, result, "data", "theta", "pixel_size", "status", "deviance")
        found.update({f"{file} map {name}": image for name, image in result.maps.items()})
        found.update({f"{file} unit {name}": unit for name, unit in result.units.items()})
    return {key: np.asarray(value) for key, value in found.items() if value is not None}


if __name__ == "__main__":
    commit, work = sys.argv[1:]
    with contextlib.chdir(work):
        write_files()
        offered = {"signatures": signatures(), "flags": flags()}
        Path("interface.json").write_text(json.dumps(offered, indent=1) + "\n", encoding="utf-8")
        np.savez_compressed("contents.npz", **contents(Path()))
    shutil.copytree(work, HERE / commit)
