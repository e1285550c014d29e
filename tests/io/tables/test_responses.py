"""A response's own axes. The detector keeps 70% of each photon in a peak, and spreads the rest below it."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

import tomopy_mect as mect

SPECTRUM = np.arange(20.25, 70, 0.5)
INCIDENT, DETECTED = np.arange(1.0, 101), np.arange(1.0, 121)


def response(detected, incident):
    peak = np.exp(-0.5 * ((detected[:, None] - incident) / 3) ** 2) / (3 * np.sqrt(2 * np.pi))
    return 0.7 * peak + 0.3 * np.clip(incident - detected[:, None] + 0.5, 0, 1) / incident


def text(matrix, rows=None, columns=None, corner="", gap=","):
    lines = [] if columns is None else [([] if rows is None else [corner]) + [f"{e:g}" for e in columns]]
    lines += [([] if rows is None else [f"{rows[i]:g}"]) + [f"{v:.6g}" for v in row] for i, row in enumerate(matrix)]
    Path("r.csv").write_text("\n".join(gap.join(line) for line in lines))
    return "r.csv"


def arrays(name, **contents):
    savemat(name, contents) if name.endswith("mat") else np.savez(name, **contents)
    return name


TALL, SQUARE = response(DETECTED, INCIDENT), response(INCIDENT, INCIDENT)
FORMS = {
    "both axes": lambda: text(TALL, DETECTED, INCIDENT),
    "turned": lambda: text(TALL.T, INCIDENT, DETECTED, "incident\\detected (keV)"),
    "a zero in the corner": lambda: text(TALL, DETECTED, INCIDENT, "0"),
    "no corner": lambda: text(TALL, DETECTED, INCIDENT, gap=" "),
    "eV, falling": lambda: text(TALL[::-1], 1e3 * DETECTED[::-1], 1e3 * INCIDENT, "eV", "\t"),
    "rows of a square": lambda: text(SQUARE, INCIDENT + 1e-3),
    "columns of a square": lambda: text(SQUARE.T, None, INCIDENT + 1e-3),
    "rows, and the spectrum's grid": lambda: text(response(DETECTED, SPECTRUM), DETECTED),
    "mat": lambda: arrays("r.mat", res_mat=TALL.T, Evec0=INCIDENT, Dvec0=DETECTED, note="CdTe"),
    "square mat": lambda: arrays("r.mat", R=response(INCIDENT, INCIDENT - 0.4), E_det=INCIDENT, E_in=INCIDENT - 0.4),
    "npz with one axis": lambda: arrays("r.npz", response=SQUARE, energies=INCIDENT),
}


def system(name, spectrum=SPECTRUM):
    np.savetxt("tube.csv", np.c_[spectrum, 80 - spectrum / 2], header="keV photons")
    detector = f'[detector]\nedges = [15.5, 40.5, 90.5]\nresponse = "{name}"'
    Path("s.toml").write_text(f'basis = ["water", "Al"]\n[source]\nspectrum = "tube.csv"\n{detector}')
    return mect.read_system("s.toml")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("form", FORMS)
def test_a_responses_own_energies_are_used_however_it_was_saved(form):
    exact = response(DETECTED, SPECTRUM) * (80 - SPECTRUM / 2)
    expected = [exact[15:40].sum(axis=0), exact[40:90].sum(axis=0)]
    np.testing.assert_allclose(system(FORMS[form]()).weights, expected, atol=0.3)


def test_labels_that_only_count_are_no_energies():
    grid = np.arange(100) + 0.5
    plain = system(text(response(grid, grid)), grid).weights
    np.testing.assert_array_equal(system(text(response(grid, grid), range(100), range(100)), grid).weights, plain)
    with pytest.raises(ValueError, match="may be keV or only count"):
        system(text(response(grid, grid), range(1, 101)), grid)


def test_a_response_that_ends_below_the_spectrum_is_refused():
    with pytest.raises(ValueError, match="covers 1 to 50 keV, and 3.\\..% of the counts"):
        system(text(TALL[:, :50], DETECTED, INCIDENT[:50]))


@pytest.mark.parametrize(
    ("labels", "cell", "spoilt"), [((), "^", "about "), ((DETECTED, INCIDENT), ",1,", ",#DIV/0!,")]
)
def test_a_damaged_first_line_is_not_taken_for_a_title(labels, cell, spoilt):
    path = Path(text(TALL, *labels, corner="keV"))
    path.write_text(re.sub(cell, spoilt, path.read_text(), count=1))
    with pytest.raises(ValueError, match="damaged|line 1"):
        system(path)
