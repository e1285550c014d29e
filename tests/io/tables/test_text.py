import numpy as np
import pytest

import tomopy_mect as mect
from tomopy_mect.io.tables.columns import read_angles, read_basis, read_thicknesses

KEV, PHOTONS = [20.5, 21.5, 22.5, 23.5], [1200.5, 2400.25, 800.0, 0.5]
ROWS = list(zip(KEV, PHOTONS, strict=True))
CLEAN = "energy_keV,photons\n" + "".join(f"{e},{p}\n" for e, p in ROWS)
FORMS = {
    "clean": CLEAN,
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "marked utf-8, CRLF": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "latin-1 title": ("Röhre 160 kV, 2.5 mm Al\n\n" + CLEAN).encode("cp1252"),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": 'energy_keV,photons\n20.5,"1,200.5"\n21.5,"2,400.25"\n22.5,800\n23.5,0.5\n',
    "blank rows and footer": CLEAN.replace("\n21", "\n,\n\n21") + "\nTotal,4401.25\n",
    "tabs, descending": "".join(f"{e}\t{p}\n" for e, p in ROWS[::-1]),
    "rows for columns": "keV,20.5,21.5,22.5,23.5\nphotons,1200.5,2400.25,800,0.5\n",
    "bare rows": "20.5 21.5 22.5 23.5\n1200.5 2400.25 800 0.5\n",
    "eV": "# Energy [eV]  photons\n" + "".join(f"{1000 * e} {p}\n" for e, p in ROWS),
    "MeV": "".join(f"{e / 1000},{p}\n" for e, p in ROWS),
    "index column": ",E (keV),counts\n" + "".join(f"{i},{e},{p}\n" for i, (e, p) in enumerate(ROWS)),
    "energy second": "photons,energy\n" + "".join(f"{p},{e}\n" for e, p in ROWS),
    "bin edges": "low,high,photons\n" + "".join(f"{e - 0.5},{e + 0.5},{p}\n" for e, p in ROWS),
    "a count of rows and columns": "4 2\n" + "".join(f"{e} {p}\n" for e, p in ROWS),
    "two counts": "4\n1\n" + "".join(f"{e} {p}\n" for e, p in ROWS) + "\n120 kVp\n",
    "a note of numbers": "".join(f"{e} {p}\n" for e, p in ROWS) + "\n120 kVp\n",
    "a count in words": "4 bins\n" + "".join(f"{e} {p}\n" for e, p in ROWS),
    "notes below": CLEAN + "kVp,120\n2.5 mm of aluminium in front\n2026,March\n",
    "the unit far above": "Energies in eV\n"
    + "a remark\n" * 5
    + "E,photons\n"
    + "".join(f"{1e3 * e},{p}\n" for e, p in ROWS),
    "the unit below": "E,photons\n" + "".join(f"{e / 1e3},{p}\n" for e, p in ROWS) + "# E is in MeV, up to 24 keV",
    "channels beside energies": "Channel,keV,counts\n"
    + "".join(f"{i + 40},{e},{p}\n" for i, (e, p) in enumerate(ROWS)),
    "Amptek": "<<PMCA SPECTRUM>>\nTAG - live_data\n<<CALIBRATION>>\nLABEL - eV\n1 21500\n11 31500\n<<DATA>>\n"
    + "".join(f"{p}\n" for p in PHOTONS)
    + "<<END>>\n<<DP5 CONFIGURATION>>\nGAIN=12.5;\n",
    "SpekCalc": "kVp hvMin\n24 20\nEnergy[keV]  N[keV cm^2 mAs]^-1 @ 1 meter\n"
    + "".join(f"{e}  {p}\n" for e, p in ROWS),
}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "table.csv"

    return save


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_a_spectrum_reads_the_same_however_it_was_saved(saved, content):
    spectrum = mect.read_spectrum(saved(content))
    np.testing.assert_allclose([spectrum.energies, spectrum.photons], [KEV, PHOTONS])


@pytest.mark.parametrize(
    ("content", "message", "option", "photons"),
    [
        ("20;1,200\n21;2,400\n", "decimals or thousands", {"decimal": ","}, [1.2, 2.4]),
        ("20 1\n21 1\n23 1\n", "uneven grid", {"quantity": "density"}, [1, 1.5, 2]),
        ("keV,80kV,120kV\n20,1,5\n21,2,4\n22,1,9\n", "pass column", {"column": "120kV"}, [5, 4, 9]),
        ("0.01 1\n0.76 2\n1.51 1\n", "energy_unit", {"energy_unit": "keV"}, [1, 2, 1]),
    ],
)
def test_an_ambiguous_spectrum_names_the_option_that_settles_it(saved, content, message, option, photons):
    with pytest.raises(ValueError, match=message):
        mect.read_spectrum(saved(content))
    np.testing.assert_allclose(mect.read_spectrum(saved(content), **option).photons, photons)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("800.0", "8OO"), "line 4"),
        (CLEAN.replace("1200.5", ""), "line 2"),
        (CLEAN[:-5], "line 5"),
        (CLEAN.replace("20.5", "#DIV/0!"), "line 2"),
        (CLEAN.replace("20.5", "about 20"), "line 2"),
        (CLEAN.replace("23.5", ""), "line 5"),
        (CLEAN.replace("800.0", "nan"), "line 4"),
        (CLEAN.replace("800.0", "-800"), "non-negative"),
        ("", "no table"),
        (b"PK\x03\x04\x00\x00abc", "as CSV"),
        (b"1" * (33 << 20), "limit"),
        (b"1,1\n" * 2_400_000, "more than 100000 rows"),
        (b"1," * 2_400_000, "more than 100000 rows"),
        ("MCA channel #,Counts\n20,5\n21,6\n22,4\n", "channel numbers"),
        ("Ch,Counts\n20,5\n21,6\n22,4\n", "channel numbers"),
        ("".join(f"{i} {i % 7}\n" for i in range(512)), "channel numbers"),
        ("<<PMCA SPECTRUM>>\n<<DATA>>\n1\n2\n<<END>>", "no calibration"),
        ("<<PMCA SPECTRUM>>\n<<DATA>>\n1\n2\n", "truncated"),
        ("# energy: eV\n# energy: keV\n20 1\n21 2\n", "both eV and keV"),
        ("Energy (nm),photons\n20,1\n21,2\n", "a unit of energy"),
    ],
    ids=range(20),
)
def test_a_damaged_row_is_named_and_never_skipped(saved, content, message):
    with pytest.raises(ValueError, match=message):
        mect.read_spectrum(saved(content))


def test_real_spectra_have_their_mean_energy(data):
    def mean(name, **options):
        return mect.read_spectrum(data / "spectra" / name, **options).mean_energy

    def plain(name, **options):
        return np.loadtxt(data / "spectra" / name, usecols=(0, 1), **options).T

    assert mean("spekpy_120kV_2.5Al.spk") == pytest.approx(54.439, abs=0.001)
    assert mean("W30kVp_Rh50um_Be1mm.spc") == pytest.approx(19.3, abs=0.05)
    for name, options in {
        "tube_160kVp.csv": {"skiprows": 1},
        "Boone120kV.csv": {"skiprows": 1},
        "xcist_kVp120_tar7_bin1.dat": {"skiprows": 2, "max_rows": 120},
    }.items():
        keV, photons = plain(name, delimiter=",", **options)
        assert mean(name) == pytest.approx(np.average(keV, weights=photons))
    eV, power = plain("Psi_00urad.dat")
    assert mean("Psi_00urad.dat", quantity="power") == pytest.approx(np.average(eV, weights=power / eV) / 1000)
    with pytest.warns(UserWarning, match="quantity='power'"):
        mean("Psi_00urad.dat")


@pytest.mark.parametrize(
    "content",
    [
        "0\n45.5\n91\n136.5\n",
        "0,0\n45,5\n91,0\n136,5\n",
        "Winkel\n0\n45,5\n91\n136,5\n",
        "0, 45.5, 91, 136.5",
        "Proj:  Angle\n1:  0.000\n2:  45.500\n3:  91.000\n4:  136.500\n",
        "Projections\tFrames\n4\t1\nProjection\tAngle(deg)\tTime(s)\n1\t0\t1\n2\t45.5\t2\n3\t91\t3\n4\t136.5\t4\n",
        "angle (mrad)\n" + "\n".join(map(str, 1e3 * np.radians([0, 45.5, 91, 136.5]))),
        "\n".join(map(str, 1e3 * np.radians([0, 45.5, 91, 136.5]))) + "\n\n# in milliradians",
        "frame,angle (deg)\n1,0\n2,45.5\n3,91\n4,136.5\n",
        "theta_rad\n" + "\n".join(map(str, np.radians([0, 45.5, 91, 136.5]))),
        "\n".join(map(str, np.radians([0, 45.5, 91, 136.5]))),
    ],
)
def test_a_list_of_angles_reads_the_same_however_it_was_saved(saved, content):
    np.testing.assert_allclose(np.degrees(read_angles(saved(content))), [0, 45.5, 91, 136.5])


@pytest.mark.parametrize("content", ["frame,angle\n1,\n2,\n3,\n", "angle (steps)\n0\n100\n200\n"])
def test_what_is_no_angle_is_refused(saved, content):
    with pytest.raises(ValueError, match="no angles beside|'steps' is not known"):
        read_angles(saved(content))


def test_thicknesses_take_their_materials_and_units_from_the_labels(saved):
    names, cm = read_thicknesses(saved("Al_mm;soft tissue (cm)\n0;1,5\n10;0\n5;2\n"), None, None)
    assert names == ["Al", "soft tissue"]
    np.testing.assert_allclose(cm, [[0, 1, 0.5], [1.5, 0, 2]])


@pytest.mark.parametrize(
    "content",
    [
        "Thickness (mm),\nAl,PMMA\n{}",
        "Al,PMMA\nmm,mm\n{}",
        "Al,PMMA\nmillimetres,millimetres\n{}",
        "# thickness/mm\nAl,PMMA\n{}",
        "Measured with a cm rule\nUnit: mm\nAl,PMMA\n{}",
        "Al_mm,PMMA_mm\nmm,mm\n{}",
        "Al / mm,PMMA in mm\n{}",
        "Al thickness [mm],PMMA thickness [mm]\n{}",
        "Al,PMMA\n{}\nAll values are in millimetres",
        "Plates of 10 cm square, in mm\na\nb\nc\nAl,PMMA\n{}",
        "Al (µm),PMMA_cm\n0,0.5\n10000,0\n5000,2\n",
        "Al,PMMA\n0,0.5\n1,0\n0.5,2\n",
    ],
)
def test_a_unit_of_thickness_counts_wherever_it_stands(saved, content):
    names, cm = read_thicknesses(saved(content.format("0,5\n10,0\n5,20\n")), None, None)
    assert names == ["Al", "PMMA"]
    np.testing.assert_allclose(cm, [[0, 1, 0.5], [0.5, 0, 2]])


@pytest.mark.parametrize(
    ("head", "message"),
    [
        ("Al_mm,PMMA", "some of its columns"),
        ("mm or cm\nAl,PMMA", "both mm and cm"),
        ("Al (g/cm2),PMMA", "of length"),
        ("Thickness (ft)\nAl,PMMA", "of length"),
        ("in g/cm2\nAl,PMMA", "of length"),
        ("Al,PMMA,unit\n1,1,mm\n2,1,cm", "both mm and cm"),
    ],
)
def test_an_unclear_unit_of_thickness_is_an_error(saved, head, message):
    with pytest.raises(ValueError, match=message):
        read_thicknesses(saved(head + "\n0,5\n10,0\n5,20\n"), None, None)


@pytest.mark.parametrize("gap", ["  ", "\t"])
def test_a_nist_table_of_a_compound_as_it_is_copied(saved, gap):
    rows = [
        ("", "", "3.00000E-02", "8.5E+00"),
        ("", "", "3.31694E-02", "6.5E+00"),
        ("53", "K", "3.31694E-02", "3.5E+01"),
    ]
    rows += [("", "", "4.00000E-02", "2.2E+01"), ("", "", "5.00000E-02", "1.2E+01")]
    head = "Iodide\n" + "_" * 30 + "\n   Energy    μ/ρ    μen/ρ\n   (MeV)   (cm2/g)  (cm2/g)\n" + "_" * 30 + "\n"
    basis = read_basis(saved(head + "".join(gap.join([*row, "1.0E+00"]) + "\n" for row in rows)), None, None, None)
    assert basis.units == ("g/cm^2",)
    np.testing.assert_allclose(basis([30, 33.169, 33.17, 50])[0], [8.5, 6.5, 35, 12], rtol=1e-3)
