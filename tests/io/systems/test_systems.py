import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tomopy_mect as mect

import support

TYPED = """basis = ["photoelectric", "compton"]
[source]
spectrum = "tube.csv"
filters_mm = { Al = 2.5 }
photons = 1e7
[detector]
edges = [30, 75, inf]
"""
TWO = mect.Basis(["photoelectric", "compton"])


@pytest.fixture
def typed(tmp_path, tube):
    np.savetxt(tmp_path / "tube.csv", np.column_stack([tube.energies, tube.photons]), delimiter=",")

    def read(text, encoding="utf-8"):
        (tmp_path / "system.toml").write_text(text, encoding=encoding)
        return mect.read_system(tmp_path / "system.toml")

    return read


@pytest.mark.parametrize(
    ("text", "encoding"), [(TYPED, "utf-8"), (TYPED, "utf-16"), (TYPED.replace('"tube.csv"', "“tube.csv”"), "cp1252")]
)
def test_a_typed_system_is_filtered_in_mm_and_then_scaled(typed, tube, text, encoding):
    photons = tube.photons * np.exp(-0.25 * mect.attenuation("Al", tube.energies))
    expected = 1e7 * photons / photons.sum() * (np.digitize(tube.energies, [30, 75]) == [[1], [2]])
    np.testing.assert_allclose(typed(text, encoding).weights, expected)


def test_several_sources_and_layers_make_a_measurement_each(typed, tube):
    source = '[[source]]\nspectrum = "tube.csv"\n'
    system = typed(
        f"{source}{source}filters_mm = {{Sn = 1}}\n"
        '[detector]\ntype = "integrating"\nlayers_mm = [["CsI", 0.2], ["CsI", 1]]'
    )
    expected = mect.System.integrating([tube, tube.filtered("Sn", 0.1)], layers=[("CsI", 0.02), ("CsI", 0.1)])
    np.testing.assert_allclose(system.variance([1, 1, 1]), expected.variance([1, 1, 1]))
    assert system.exposures.tolist() == [0, 1, 2, 3]


def test_monochromatic_lines_are_an_exposure_each_and_need_no_detector(typed):
    system = typed('basis = ["water", "I"]\n[source]\nlines = [33.22, 33.12]\nphotons = 4e4')
    expected = 4e4 * np.exp(-0.1 * mect.attenuation("I", [33.22, 33.12], density=1))
    np.testing.assert_allclose(system.forward([0, 0.1]), expected)


@pytest.mark.parametrize("thickness", ["[0, 5, 20]", "'bowtie.csv'"])
def test_a_bow_tie_is_a_thickness_for_each_column(typed, tmp_path, thickness):
    (tmp_path / "bowtie.csv").write_text("column,Al (mm)\n0,0\n1,5\n2,20\n")
    system = typed(f"{TYPED}[bowtie]\nmaterial = 'Al@2'\nthickness_mm = {thickness}")
    np.testing.assert_allclose(system.air, support.behind(typed(TYPED), {"Al@2": [0, 0.5, 2]}))


def test_a_table_stands_beside_named_materials(typed, tmp_path):
    (tmp_path / "agent.csv").write_text("keV,cm2/g\n5,80\n40,10\n40,50\n200,10\n")
    basis = typed("basis_table = 'agent.csv'\n" + TYPED.replace('"photoelectric", "compton"', '"water"')).basis
    assert (basis.names, basis.units) == (("water", "agent"), ("g/cm^2", "g/cm^2"))
    np.testing.assert_allclose(basis([10, 100]), [mect.attenuation("water", [10, 100]), [40, 20]])


def test_a_response_file_and_a_nist_table_are_read(typed, data, tmp_path):
    plain = support.realistic(data)
    photons = support.scipy.io.loadmat(data / "response/incidentSpectrum.mat")["incidentSpectrum"]
    np.savetxt(tmp_path / "tube.csv", np.column_stack([plain.energies, photons]))
    system = typed(
        f"basis_table = '{data}/nist/z53.csv'\n[source]\nspectrum = 'tube.csv'\n[detector]\n"
        f"edges = [29.5, 50.5, 61.5, 71.5, 82.5, 180.5]\nresponse = '{data}/response/detectorResponse.mat'"
    )
    np.testing.assert_allclose(system.air, plain.air)
    assert system.basis.units == ("g/cm^2",)
    np.testing.assert_allclose(system.basis([33, 34])[0], mect.attenuation("I", [33, 34], density=1), rtol=0.01)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("edges", "egdes", "unknown key 'egdes' in .detector.. Did you mean 'edges'"),
        ("[source]", "[sorce]", "Did you mean 'source'"),
        ("photons = 1e7", "resolution = 5", r"belongs under \[detector\]"),
        ("1e7", '"1e7"', "expected a number for photons"),
        ("photons = 1e7", "kvp = 120", "kvp cannot be used with a spectrum file"),
        ("basis", "format_version = 99\nbasis", "upgrade"),
        ("[30, 75, inf]", "[30, 75", "not valid TOML"),
        ("2.5", '"thick"', "filters_mm.Al"),
    ],
)
def test_mistakes_in_a_system_file_are_named(typed, old, new, message):
    with pytest.raises(ValueError, match=message):
        typed(TYPED.replace(old, new))


def test_a_missing_spectrum_is_named(typed):
    with pytest.raises(FileNotFoundError, match=r"absent\.csv"):
        typed(TYPED.replace("tube.csv", "absent.csv"))


@given(
    st.integers(0, 2**32 - 1),
    st.sampled_from([".toml", ".h5"]),
    st.booleans(),
    st.booleans(),
    st.text(min_size=1, alphabet='µ"\\ a,[]\n'),
)
def test_any_system_survives_any_format(tmp_path_factory, seed, suffix, shared, tabulated, name):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("system") / f"system{suffix}"
    energies, gain = np.sort(rng.uniform(10, 150, 6)), rng.random((3, 6))
    basis = (
        mect.Basis.from_table(energies, rng.random((2, 6)), [name, "other"], units="cm")
        if tabulated
        else mect.Basis(["compton", {"water": 0.9, "I": 0.1}])
    )
    basis = mect.Basis([basis, "Al"]) if seed % 2 else basis
    exposures = [0, 0, 1] if seed % 3 else None
    weights = gain * 10 ** rng.uniform(-30, 30, 6)
    system = mect.System(energies, weights, basis, gain=gain, shared=shared, exposures=exposures)
    mect.write_system(path, system)
    found = mect.read_system(path)
    assert (found.basis, found.shared) == (system.basis, shared)
    for part in ("energies", "weights", "gain", "exposures"):
        np.testing.assert_array_equal(getattr(found, part), getattr(system, part))


def test_hdf5_holds_what_toml_cannot(tmp_path, tube):
    system, slabs = (
        mect.System.binned(tube, [30, 70, 160], TWO).filtered("Al", [[0, 1, 2.0]]),
        support.wedge(range(4), range(0, 20, 4)),
    )
    counts = support.behind(system, {"Al": slabs[0, :, None, None] + [[0, 0.1, 0.2]], "PMMA": slabs[1, :, None, None]})
    for model in (system, mect.calibrate(counts, slabs, ["Al", "PMMA"])):
        mect.write_system(tmp_path / "model.h5", model)
        np.testing.assert_array_equal(mect.read_system(tmp_path / "model.h5").forward([2, 9]), model.forward([2, 9]))
        with pytest.raises(ValueError, match=r"\.h5"):
            mect.write_system(tmp_path / "model.toml", model)
    assert [path.name for path in tmp_path.iterdir()] == ["model.h5"]
    with h5py.File(tmp_path / "model.h5", "r+") as root:
        root.attrs["format_version"] += 1
    with pytest.raises(ValueError, match="upgrade"):
        mect.read_system(tmp_path / "model.h5")


@pytest.mark.parametrize(
    "text", ['source = "tube.csv"', "[source]\nkvp = 80\n[[detector]]\nedges = [20, 80]", "basis = [{ Al = [1, 2] }]"]
)
def test_a_mistaken_system_file_is_named(tmp_path, text):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(ValueError, match=r"bad\.toml: expected"):
        mect.read_system(tmp_path / "bad.toml")
