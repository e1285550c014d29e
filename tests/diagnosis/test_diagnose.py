import dataclasses
import tracemalloc

import numpy as np
import pytest

import tomopy_mect as mect

import scenes
import support
from scenes import FULL_TURN

FAN = mect.FanBeam(8, 16, 0.11)


@pytest.mark.parametrize("seed", range(20))
def test_a_sound_scan_raises_no_alarm(seed):
    assert scenes.told(scenes.sound_scan(seed).run) == ([], [])


def spoilt(system, geometry, fault):
    """A scan with one fault, and the options that mend it, if any do."""
    theta, options = FULL_TURN, {"geometry": geometry}
    proj = scenes.cylinder(system, theta=theta, **options)
    remedy = None
    if fault == "air":
        proj, remedy = 0.97 * proj, {"air_margin": 6}
    elif fault == "shifts":
        proj[1], remedy = scenes.cylinder(system, theta=theta, center=49, **options)[1], {"shifts": "auto"}
    elif fault == "width":
        proj = scenes.cylinder(system, 4, theta, **options)
    elif fault == "center":
        proj, remedy = scenes.cylinder(system, theta=theta, center=50, **options), {"center": "auto"}
    elif fault == "views":
        proj[:, 100] *= 0.8
        remedy = {"air_margin": 6}
    elif fault == "rays":
        proj[..., 30] = np.nan
        remedy = {"mask": np.arange(96) == 30}
    return mect.Scan(support.noisy(np.nan_to_num(proj)) + 0 * proj, theta=theta), remedy


@pytest.mark.parametrize("make", [scenes.counter, scenes.panel])
@pytest.mark.parametrize("geometry", [0.055, FAN], ids=["parallel", "fan"])
@pytest.mark.parametrize("fault", ["air", "shifts", "width", "center", "views", "rays"])
def test_each_fault_is_named_first_and_is_gone_with_its_remedy(make, geometry, fault):
    scan, remedy = spoilt(make(), geometry, fault)
    found = mect.diagnose(scan, make(), geometry)
    assert found[0].name == fault
    assert all([found[0].size, found[0].cause, found[0].remedy])
    assert remedy is None or mect.diagnose(scan, make(), geometry, **remedy) == []


def test_the_geometry_is_held_against_the_scan_only_where_it_is_given():
    system = scenes.counter()
    scan = mect.Scan(scenes.cylinder(system, theta=-FULL_TURN, geometry=FAN), theta=FULL_TURN)
    assert mect.diagnose(scan, system) == mect.diagnose(scan, system, FAN, reverse=True) == []
    assert [finding.name for finding in mect.diagnose(scan, system, FAN)] == ["turning"]
    short = mect.Scan(scan.proj[:, :150], theta=-FULL_TURN[:150])
    assert "needs views over" in str(mect.diagnose(short, system, FAN)[0])


def test_an_object_that_swells_changes_the_views_totals():
    system, theta = scenes.counter(), scenes.HALF_TURN
    cm = scenes.chords([(1, 2, 0, 0)], theta, 96, 0.055) * np.linspace(1, 1.1, 180)[:, None]
    (found,) = mect.diagnose(mect.Scan(support.behind(system, {"water": cm[:, None]}), theta=theta), system, 0.055)
    assert (found.name, "by 9%" in found.size or "by 8%" in found.size) == ("totals", True)


def test_a_file_is_diagnosed_as_its_scan_is_within_the_budget(tmp_path):
    system = scenes.counter()
    scan = mect.Scan(0.97 * scenes.cylinder(system, rows=400).astype(np.float32), theta=scenes.HALF_TURN)
    mect.write_scan(tmp_path / "scan.h5", scan)
    expected = mect.diagnose(scan, system)
    tracemalloc.start()
    found = mect.diagnose(tmp_path / "scan.h5", system, memory="2MB")
    mended = mect.diagnose(tmp_path / "scan.h5", system, memory="2MB", air_margin=5)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert ([dataclasses.astuple(f) for f in found], mended) == ([dataclasses.astuple(f) for f in expected], [])
    assert peak < scan.proj.nbytes / 4
