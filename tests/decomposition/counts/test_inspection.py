"""What `decompose` says of data that contradicts its model, and what it rightly lets pass."""

import re

import numpy as np
import pytest

import tomopy_mect as mect
from tomopy_mect.decomposition.counts import shifts

import scenes
import support

FAN = mect.FanBeam(12, 24, 0.11)


def one_warning(*args, **kwargs):
    _, told = scenes.told(mect.decompose, *args, **kwargs)
    assert len(told) == 1, told
    return told[0]


def counters(bins):
    return bins[::-1].cumsum(axis=0)[::-1]


@pytest.mark.parametrize("make", [scenes.counter, scenes.panel, scenes.lines])
@pytest.mark.parametrize("geometry", [None, FAN], ids=["parallel", "fan"])
@pytest.mark.parametrize("level", [0.97, 1.03])
def test_a_beam_that_differs_from_the_flat_is_told_with_what_it_adds(make, geometry, level):
    system = make(1e5)
    text = one_warning(support.noisy(level * scenes.cylinder(system, geometry=geometry)), system, system.air)
    assert float(re.search(r"reads ([\d.]+)", text)[1]) == pytest.approx(level, abs=0.003)
    assert "air_margin" in text and ("weaker" if level < 1 else "stronger") in text
    amount, name = re.search(r"adds (\S+) g/cm\^2 of (\w+)", text).groups()
    true = mect.decompose(level * system.air, system)[system.basis.names.index(name)]
    assert float(amount) == pytest.approx(true, rel=0.3)


def test_a_late_decay_one_bins_drift_and_an_offset_detectors_one_margin_are_seen():
    system = scenes.panel()
    mean = scenes.cylinder(system)
    assert "air_margin" in one_warning(mean * np.minimum(1, np.linspace(1.08, 0.95, 180))[:, None, None], system)
    assert "air_margin" in one_warning(mean * np.array([1, 0.98])[:, None, None, None], system)
    assert "air_margin" in one_warning(0.97 * mean[..., 40:], system)


@pytest.mark.parametrize("sides", [[0], [0, 1]])
def test_a_bin_that_is_dark_in_a_margin_hides_no_air_in_the_other(sides):
    system = scenes.counter()
    counts = 0.97 * scenes.cylinder(system)
    for side in sides:
        counts[0, ..., [np.s_[:30], np.s_[-30:]][side]] = 0
    told = scenes.told(mect.decompose, counts, system)[1]
    assert not any("invalid value" in text for text in told)
    assert any("reads 0.970" in text for text in told) == (len(sides) == 1)


def test_margins_that_hold_the_object_are_not_taken_for_air_in_silence():
    system = scenes.counter()
    assert "fewer columns" in one_warning(scenes.cylinder(system), system, air_margin=20)
    assert "wider" in scenes.told(mect.decompose, scenes.cylinder(system)[..., 25:-25], system, air_margin=4)[1][-1]


@pytest.mark.parametrize(
    "cm",
    [
        np.full(96, 1.0),
        np.repeat([0.5, 2, 5, 10], 24),
        np.linspace(0.2, 9, 96),
        np.sqrt(1 - np.linspace(-0.5, 0.5, 96) ** 2),
    ],
    ids=["slab", "steps", "wedge", "wide"],
)
def test_an_object_with_no_air_beside_it_is_no_drift(cm):
    system = scenes.counter()
    assert not mect.estimate(
        support.noisy(support.behind(system, {"water": np.tile(cm, (20, 1, 1))})), system
    ).status.any()


@pytest.mark.parametrize("edges", [(20, 60, 120), (20, 45, 70, 120)])
@pytest.mark.parametrize("how", ["flat", "no flat", "bare weights"])
def test_cumulative_counters_are_recognised(edges, how):
    system = scenes.counter(edges=edges)
    proj, flat = counters(scenes.cylinder(system)), None if how == "no flat" else counters(system.air)
    model = mect.System(system.energies, system.weights, system.basis) if how == "bare weights" else system
    _, told = scenes.told(mect.decompose, proj, model, flat)
    assert "cumulative=True" in told[0]
    assert all("does not fit" in text for text in told[1:])


@pytest.mark.parametrize("keV", [-3, 4])
def test_thresholds_that_the_flat_contradicts_are_told_in_kev(keV):
    true = scenes.counter(edges=(20, 60 + keV, 120))
    text = one_warning(scenes.cylinder(true), scenes.counter(), true.air)
    size, way = re.search(r"([\d.]+) keV (higher|lower)", text).groups()
    assert (float(size), way) == (pytest.approx(abs(keV), abs=0.3), "higher" if keV > 0 else "lower")


@pytest.mark.parametrize("keV", [-2, 1, 3])
def test_the_effect_of_thresholds_that_all_moved_is_told_within_a_factor_of_two(keV):
    true, stated = scenes.counter(edges=(20 + keV, 60 + keV, 120)), scenes.counter()
    _, aluminium = support.quietly(mect.decompose, true.forward([0.1, 0]), stated, true.air)
    soft = -stated.jacobian([0, 0])[0]
    told = int(re.search(r"misreads about (\d+)%", one_warning(scenes.cylinder(true), stated, true.air))[1]) / 100
    assert 0.5 < told / abs(aluminium * soft[1] / (0.1 * soft[0])) < 2


def test_separate_exposures_may_each_have_any_flux():
    stacked = mect.System.stacked(
        [scenes.counter(), mect.System.binned(scenes.tube(70), [20, 70], scenes.counter().basis)]
    )
    bare = mect.System(stacked.energies, stacked.weights[1:], stacked.basis)
    for system, flux in ((scenes.panel(), [1, 3]), (scenes.lines(), [2, 1]), (stacked, [1, 1, 3]), (bare, [1, 3])):
        assert not mect.estimate((scenes.cylinder(system).T * flux).T, system, system.air * flux).status.any()


@pytest.mark.parametrize("make", [scenes.counter, scenes.panel])
def test_reversed_bins_are_told(make):
    system = make()
    _, told = scenes.told(mect.decompose, scenes.cylinder(system)[::-1], system, system.air[::-1])
    assert "another order" in told[0]


@pytest.mark.parametrize("make", [scenes.counter, scenes.panel])
def test_plates_whose_soft_bin_is_filled_by_scatter_are_in_order(make):
    system = make()
    transmission = (support.behind(system, {"Al": np.linspace(0.3, 7, 300)}).T / system.air).T
    transmission[0] += 0.07 * (1 - transmission[0])
    assert np.mean(transmission[0] > 1.1 * transmission[1]) > 0.3
    _, told = scenes.told(mect.decompose, transmission * system.air[:, None], system, system.air)
    assert not any("order" in text for text in told)


@pytest.mark.parametrize("make", [scenes.panel, scenes.lines])
@pytest.mark.parametrize("shift", [(0, 1.5), (0.5, 0), (0, -7), (0, 9), (-7, 0), (10, 0), (0, 16), (0, 25)])
def test_shifted_bins_are_told_with_their_shift(make, shift):
    system, words = make(1e5), "rows" if shift[0] else "columns"
    _, told = scenes.told(mect.decompose, support.noisy(scenes.balls(system, [(0, 0), shift])), system)
    assert float(re.search(rf"shifted by (\S+) {words}.*false.*shifts='auto'", told[0])[1]) == pytest.approx(
        sum(shift), abs=0.1
    )


def test_a_noisy_flat_is_no_match_at_a_distance(monkeypatch):
    system, matches, look = scenes.counter(1e4), [], shifts._look_apart
    monkeypatch.setattr(shifts, "_look_apart", lambda edges: matches.append(look(edges)) or matches[-1])
    air = support.behind(system, {"water": np.zeros((12, 2, 512))})
    for seed in range(20):
        support.quietly(
            mect.decompose, support.noisy(air, seed=seed), system, support.noisy(air[:, :1], seed=seed + 99)
        )
    assert len(matches) > 5
    assert not any(matches)


def test_a_first_look_that_noise_has_fooled_starts_no_search_for_shifts(monkeypatch):
    system, searches, measure = scenes.counter(1e4), [], shifts.measure
    monkeypatch.setattr(shifts, "measure", lambda *given: searches.append(1) or measure(*given))
    looks, look = [], shifts.look_shifted
    monkeypatch.setattr(shifts, "look_shifted", lambda depth: looks.append(look(depth)) or looks[-1])
    mean = support.behind(system, {"water": np.full((12, 24, 24), 5.0)})
    for seed in range(200):
        support.quietly(mect.decompose, support.noisy(mean, seed=seed), system)
    assert sum(looks) >= 4
    assert len(searches) <= sum(looks) // 4


def test_noise_in_many_bins_does_not_look_like_a_shift():
    x = np.linspace(-1.1, 1.1, 256)
    mean = 600 * np.exp(-4 * np.sqrt(np.maximum(1 - x**2, 0))) * np.ones((128, 64, 1))
    assert not any(shifts.look_shifted(-np.log(support.noisy(mean, seed=seed).clip(0.5) / 600)) for seed in range(20))


def test_a_weak_beam_with_no_object_in_it_is_told_once():
    system = scenes.counter()
    text = one_warning(0.9 * system.air[:, None, None, None] * np.ones((4, 2, 100)), system)
    assert "reads 0.900" in text
    assert "thickest" not in text
