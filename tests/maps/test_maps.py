import numpy as np
import pytest
import scipy.optimize
import scipy.special

import tomopy_mect as mect

import support

BLOCK, FAN, THETA = mect.Phantom.resolution(), support.paper_fan(28), np.radians(np.arange(360))
PIXEL = FAN.pixel_size / 2
X, Y = np.meshgrid((np.arange(245) - 122) * PIXEL, (122 - np.arange(245)) * PIXEL)
ATOMS = {"H": (1, 1.008), "C": (6, 12.011), "O": (8, 15.999), "Mg": (12, 24.305), "Al": (13, 26.982), "Cl": (17, 35.45)}
MATERIALS = {
    "water": ({"H": 2, "O": 1}, 1.0),
    "PMMA": ({"C": 5, "H": 8, "O": 2}, 1.19),
    "Delrin": ({"C": 1, "H": 2, "O": 1}, 1.42),
    "PVC": ({"C": 2, "H": 3, "Cl": 1}, 1.406),
    "magnesium": ({"Mg": 1}, 1.74),
    "aluminium": ({"Al": 1}, 2.7),
}


def block_images(system, noise):
    sino = mect.decompose(mect.simulate(BLOCK, system, THETA, FAN, 245, noise=noise, seed=1), system)
    return mect.recon(*mect.fan_to_parallel(sino, THETA, FAN)[:2], pixel_size=PIXEL)


@pytest.fixture(scope="module")
def clean(paper):
    return block_images(paper, noise=False)


@pytest.fixture(scope="module")
def noisy(paper):
    return block_images(paper, noise=True)


def inserts(images, energy):
    return BLOCK.insert_means(mect.monochromatic(images, mect.Basis(), energy)[0], PIXEL)


def test_the_inserts_have_their_tabulated_attenuation(noisy):
    error = inserts(noisy, 75.5) / [insert.attenuation(75.5) for insert in BLOCK.inserts] - 1
    assert (np.abs(error) < [0.01 if insert.diameter >= 1.2 else 0.03 for insert in BLOCK.inserts]).all()


def test_denoise_cuts_every_images_error_eightfold(clean, noisy):
    inside = np.maximum(abs(X), abs(Y)) < 10
    before, after = (
        np.sqrt(((images - clean)[:, 0, inside] ** 2).mean(axis=1)) for images in (noisy, mect.denoise(noisy))
    )
    assert (before > 8 * after).all()


def test_denoise_keeps_the_edges(noisy):
    def edge_width(images, insert):
        radius = np.hypot(X - insert.x, Y - insert.y) - insert.diameter / 2
        near, mu = abs(radius) < 0.6, mect.monochromatic(images, mect.Basis(), 75.5)[0]

        def edge(r, level, step, width):
            return level + step * scipy.special.erf(r / width)

        return scipy.optimize.curve_fit(edge, radius[near], mu[near], [0.25, 0.01, 0.1])[0][2]

    smooth = mect.denoise(noisy)
    for insert in BLOCK.inserts[4::5]:
        assert edge_width(smooth, insert) < 1.05 * edge_width(noisy, insert)


@pytest.mark.parametrize("energy", [40, 75.5])
def test_denoise_keeps_the_inserts_means(clean, noisy, energy):
    moved = inserts(mect.denoise(clean, covariance=mect.noise_covariance(noisy)), energy) - inserts(clean, energy)
    contrast = np.array([insert.attenuation(energy) - BLOCK.body.attenuation(energy) for insert in BLOCK.inserts])
    assert np.abs(moved / contrast)[[insert.diameter >= 1.2 for insert in BLOCK.inserts]].max() < 0.05


def test_denoise_takes_each_slice_alone(clean, noisy):
    volume = np.concatenate([clean, noisy, 0 * noisy], axis=1)
    np.testing.assert_array_equal(mect.denoise(volume)[:, 1], mect.denoise(noisy[:, 0]))
    assert not mect.denoise(volume)[:, 2].any()
    np.testing.assert_array_equal(mect.denoise(volume, strength=0), volume)


def test_the_noise_covariance_is_found_despite_edges(clean):
    truth = np.array([[4.0, 0.3, -1.8], [0.3, 0.03, -0.15], [-1.8, -0.15, 0.85]]) * 100
    noise = np.random.default_rng(0).multivariate_normal(np.zeros(3), truth, (1, 245, 245)).transpose(3, 0, 1, 2)
    np.testing.assert_allclose(
        mect.noise_covariance(100 * np.sign(clean[1] - 1) * [[[[9]]], [[[5]]], [[[1]]]] + noise), truth, rtol=0.1
    )


def test_the_energy_of_least_noise_has_the_least(clean, noisy, paper):
    energies, noise = np.arange(40.0, 160), (noisy - clean)[:, 0, 60:-60, 60:-60]
    relative = mect.monochromatic(noise, paper.basis, energies).std(axis=(1, 2)) / mect.attenuation("water", energies)
    assert np.interp(mect.least_noise_energy(noisy, paper.basis), energies, relative) < 1.03 * relative.min()


@pytest.mark.parametrize("material", MATERIALS)
def test_electron_density_and_effective_z_follow_from_the_formula(paper, material):
    formula, density = MATERIALS[material]
    (z, mass), count = np.array([ATOMS[symbol] for symbol in formula]).T, np.array(list(formula.values()))
    phantom, theta = mect.Phantom(mect.Disc("water", 10), [mect.Disc(material, 3, x=2, density=density)]), THETA[:180]
    images = mect.recon(
        mect.decompose(mect.simulate(phantom, paper, theta, 0.1, 128, noise=False), paper), theta, pixel_size=0.1
    )
    electrons, effective = mect.electron_density(images, paper)[0], mect.effective_z(images, paper)[0]
    assert phantom.insert_means(electrons, 0.1) == pytest.approx(
        density * (count @ z) / (count @ mass) / (10 / 18.015), rel=0.01
    )
    # Mayneord's power law.
    assert phantom.insert_means(effective, 0.1) == pytest.approx(
        np.average(z**2.94, weights=count * z) ** (1 / 2.94), rel=0.03
    )
    assert electrons[64, 4] == 0
    assert np.isnan(effective[64, 4])


def test_material_maps_give_densities(clean, paper):
    water, pvc = mect.material_maps(clean, paper, ["water", "PVC"], unit="mg/ml")[:, 0]
    np.testing.assert_allclose(BLOCK.insert_means(water, PIXEL)[[4, 9]], [1000, 0], atol=15)
    np.testing.assert_allclose(BLOCK.insert_means(pvc, PIXEL)[[4, 9]], [0, 1406], atol=15)
    with pytest.raises(ValueError, match="cannot be told apart"):
        mect.material_maps(clean, paper, ["water", "H2O"])


@pytest.mark.parametrize(("energy", "bone"), [(40, 0.6655 / 0.2683), (100, 0.1855 / 0.1707)])
def test_hounsfield_units_are_relative_to_water_at_the_same_energy(energy, bone):
    # The ratios are NIST's, of µ/ρ.
    found = mect.hounsfield([[1.0, 0, 0], [0, 0, 1]], mect.Basis(["water", "bone"]), energy)
    np.testing.assert_allclose(found[:2], [0, -1000], atol=1e-9)
    assert found[2] == pytest.approx(1000 * (bone - 1), abs=5)


def test_fewer_materials_than_bases_are_as_quiet_as_if_they_were_the_basis(paper):
    counts = support.noisy(support.behind(paper, {"water": 15}), 20_000)
    found = mect.material_maps(mect.decompose(counts, paper), paper, ["water", "Al"])
    bound = mect.crlb([15, 0], mect.System(paper.energies, paper.weights, ["water", "Al"]))
    np.testing.assert_allclose(found.var(axis=1), np.diag(bound), rtol=0.05)


@pytest.mark.parametrize(("sigmas", "kept"), [(1, (0, 0.1)), (20, (0.99, 1.01))])
def test_denoise_removes_a_speck_within_the_noise_and_keeps_one_that_stands_out(sigmas, kept):
    speck = sigmas * (np.hypot(*(np.indices((65, 65)) - 32)) <= 1.5)
    smooth = mect.denoise([np.full((65, 65), 1000.0), speck], covariance=np.eye(2))
    assert kept[0] < smooth[1, 32, 32] / sigmas < kept[1]


@pytest.mark.parametrize("covariance", [np.eye(2), np.diag([1, -1, 1])])
def test_denoise_refuses_what_is_no_covariance_of_its_images(noisy, covariance):
    with pytest.raises(ValueError, match="positive definite 3 × 3"):
        mect.denoise(noisy, covariance=covariance)
