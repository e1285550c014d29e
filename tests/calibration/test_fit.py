"""`fit_system`, on instruments that lie outside its model."""

import dataclasses
import re

import numpy as np
import pytest

import tomopy_mect as mect
from tomopy_mect.cli import main

import instruments
import scenes
import support
from instruments import errors_of_mu, rod_scan

FAN = mect.FanBeam(8, 16, 0.034)
ROD = ("water", 2.5, 0.2, -0.1)


@pytest.fixture(scope="module")
def pink():
    return instruments.pink_beam(1, bins=1)


@pytest.mark.parametrize(
    "make",
    [
        lambda: instruments.pink_beam(-1),
        lambda: instruments.panel(1),
        lambda: instruments.counter(1),
    ],
    ids=["pink beam", "panel", "counter"],
)
def test_a_water_rod_gives_mu_of_other_matter_to_a_percent(make):
    instrument = make()
    system, told = scenes.told(instruments.fitted, instrument)
    assert not told
    assert errors_of_mu(instrument, system).max() < 0.01 < errors_of_mu(instrument, instrument.rough).min()
    assert np.abs(system.fit.after).mean() < np.abs(system.fit.before).mean() / 50
    assert system.air == pytest.approx(instrument.true.air, rel=1e-6)
    assert system.pixel_filter is None


def test_xcists_scanner_reads_iodine_from_a_water_rod_and_its_data_sheet(data):
    scan, basis = np.load(data / "xcist/counting.npz"), ["water", "I"]
    used = scan["energies"] > 5
    true, fan = mect.System(scan["energies"][used], scan["weights"][:, used], basis), mect.FanBeam(54, 95, 0.2)
    rod = rod_scan(true, [("water", 18, 1.5, -1)], fan, columns=256, center=126.25, bowtie=scan["bowtie_al_cm"])
    rough = mect.System.binned(
        mect.tube_spectrum(120, filters_mm={"Al": 3}), scan["edges"], basis, layers=[("CZT", 0.16)]
    )
    sino = support.quietly(mect.decompose, scan["clean"], mect.fit_system(rod, rough, "water", fan), scan["air"][:, :1])
    sino, theta, pixel = mect.fan_to_parallel(sino, scan["theta"], mect.FanBeam(54, 95, 0.2, 126.25, curved=True))
    iodine = mect.recon(sino, theta, pixel_size=pixel)[1, 0]
    axis = (np.arange(len(iodine)) - (len(iodine) - 1) / 2) * pixel
    found = [iodine[np.hypot(axis - x, axis[:, None] + y) < 0.7].mean() for x, y in scan["insert_xy_cm"][[0, 2, 3, 4]]]
    assert 1e3 * np.array(found) == pytest.approx([0, 2, 5, 10], abs=0.3)


@pytest.mark.parametrize(
    ("geometry", "layers", "scanning"),
    [
        (0.017, [ROD], {"theta": instruments.TURN / 2}),
        (FAN, [ROD], {"center": 35.0}),
        (FAN, [ROD, ("Al", 0.3, -0.3, 0.4)], {}),
        (FAN, [("polyethylene", *ROD[1:]), ("water", 2.3, *ROD[2:])], {}),
    ],
    ids=["parallel", "offset detector", "core", "bottle"],
)
def test_the_rod_is_found_and_measured(pink, geometry, layers, scanning):
    scan, core = rod_scan(pink.true, layers, geometry, **scanning), layers[1][0] if layers[1:] else None
    system, told = scenes.told(
        mect.fit_system, scan, pink.rough, layers[0][0], geometry, core=core, center=scanning.get("center")
    )
    found = re.findall(r"([\d.]+) cm of \w+ at \((\S+), (\S+)\)", system.fit.matter)
    np.testing.assert_allclose(np.array(found, float), [layer[1:] for layer in layers], atol=0.012)
    assert not told
    assert errors_of_mu(pink, system).max() < 0.01


def test_a_heel_is_found_through_bad_pixels_zingers_and_drift(pink):
    heel = np.linspace(0, 0.04, 200)
    scan = rod_scan(pink.true, [ROD], FAN, bowtie=heel)
    gain = np.random.default_rng(0).normal(1, 0.02, (8, 200))
    proj = 0.98 * scan.proj * gain
    proj[..., 90] = np.nan
    proj[:, ::7, 3, 60:150:9] *= 30
    system = mect.fit_system(mect.Scan(proj, scan.flat * gain, theta=scan.theta), pink.rough, "water", FAN)
    mean = support.behind(pink.true, {"Al": heel, "water": 2 + 0 * heel})
    sino = support.quietly(mect.decompose, mean, system, support.behind(pink.true, {"Al": heel}))
    np.testing.assert_allclose(sino[0, 30:-30], 2, rtol=0.01)


def test_a_profile_along_the_rows_is_taken_from_the_bins_shares():
    instrument, cm = instruments.pink_beam(1), 0.05 * np.linspace(-1, 1, 40)[:, None] ** 2
    slabs = np.linspace(0, 2.5, 8)
    proj = support.behind(instrument.true, {"water": slabs[:, None, None] * np.ones(20), "Al": cm[None]})
    system = mect.fit_system(mect.Scan(proj, proj[:, 0]), instrument.rough, "water", thicknesses=slabs)
    sino = support.quietly(mect.decompose, proj, system, proj[:, 0], bias_correction=False)
    np.testing.assert_allclose(
        mect.monochromatic(sino[:, -1], system.basis, 20), 2.5 * mect.attenuation("water", 20), rtol=0.005
    )


def test_flat_foils_in_a_fan_fit_bare_weights(pink):
    fan, cm = mect.FanBeam(8, 16, 0.3), np.array([[0, 0.05, 0.1, 0.2, 0.3, 0.1], [0, 0, 0, 0, 0, 1]])
    paths = cm[..., None, None] * np.hypot(1, (np.arange(40) - 19.5) * 0.3 / 16)
    proj = support.behind(pink.true, {"Al": paths[0], "PMMA": paths[1]})
    bare = mect.System(pink.rough.energies, pink.rough.weights, pink.rough.basis)
    system = mect.fit_system(mect.Scan(proj, proj[:, 0]), bare, ["Al", "PMMA"], fan, thicknesses=cm)
    assert errors_of_mu(pink, system).max() < 0.003


@pytest.mark.parametrize(
    ("layers", "scanning", "options", "words"),
    [
        ([("water@1.4", *ROD[1:])], {}, {}, r"attenuates 1\.[34]\d+ times as much as water"),
        ([ROD, ("Al", 0.3, -0.3, 0.4)], {}, {}, "does not fit"),
        ([ROD], {"scatter": 0.08}, {}, r"Scatter is [6-9]\.\d%"),
        ([("water", 2, 0.5, 0.2)], {}, {"reverse": True}, "other sense of turning"),
    ],
    ids=["density", "hidden core", "scatter", "turning"],
)
def test_a_scan_that_is_not_as_said_is_told(pink, layers, scanning, options, words):
    with pytest.warns(UserWarning, match=words):
        mect.fit_system(rod_scan(pink.true, layers, FAN, **scanning), pink.rough, "water", FAN, **options)


@pytest.mark.parametrize(
    ("diameter", "changes", "arguments", "message"),
    [
        (0, {}, ("water", FAN), "shows no rod"),
        (5, {}, ("water", FAN), "narrower than the detector"),
        (0.3, {}, ("water", FAN), "pixels wide"),
        (2, {"flat": None}, ("water", FAN), "flat field"),
        (2, {"theta": None}, ("water", FAN), "angles"),
        (2, {}, ("water",), "geometry"),
        (2, {}, (["water", "Al"], FAN), "one material"),
    ],
)
def test_what_cannot_be_fitted_is_refused(pink, diameter, changes, arguments, message):
    scan = dataclasses.replace(rod_scan(pink.true, [("water", diameter, 0, 0)], FAN), **changes)
    with pytest.raises(ValueError, match=message):
        mect.fit_system(scan, pink.rough, *arguments)


def test_the_command_prints_saves_and_reports_its_fit(pink, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    mect.write_scan("rod.h5", rod_scan(pink.true, [ROD], FAN))
    mect.write_system("rough.toml", pink.rough)
    line = "fit rod.h5 --system rough.toml --material water --pixel-size-mm 0.34 --fan-mm 80 160 -o"
    assert main([*line.split(), "fitted.h5"]) == 0
    system = mect.read_system("fitted.h5")
    assert f"{system.fit}\n" in capsys.readouterr().out
    assert errors_of_mu(pink, system).max() < 0.01
    for output in ("fitted.h5", "rod.h5 --overwrite", "fitted.toml"):
        assert main(f"{line} {output}".split()) == 2
    for command in (
        "check fitted.h5",
        "decompose rod.h5 --system fitted.h5 -o sino.h5",
        "report sino.h5 -o a.html",
        "report fitted.h5 -o b.html",
    ):
        assert main(command.split()) == 0
    for page in ("a.html", "b.html"):
        assert 'alt="Residual after the fit"' in (tmp_path / page).read_text(encoding="utf-8")
