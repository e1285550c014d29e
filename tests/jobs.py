"""Ordinary jobs and random ones, for the tests and the benchmarks."""

import numpy as np

import tomopy_mect as mect

from support import behind, noisy, quietly, realistic


def kramers(kvp, photons):
    """A tube behind a millimetre of aluminium for each 48 kV."""
    energies = np.arange(8.5, kvp)
    shape = (kvp / energies - 1) * np.exp(-kvp / 480 * mect.attenuation("Al", energies))
    return mect.Spectrum(energies, shape).scaled(photons)


BASES = (
    ["water"],
    ["water", "bone"],
    ["water", "I"],
    ["PMMA", "Al"],
    ["photoelectric", "compton"],
    ["photoelectric", "compton", "rayleigh"],
    ["photoelectric", "compton", "I"],
    ["water", "bone", "I"],
    ["water", "I", "Gd"],
    ["water", "bone", "I", "Gd"],
)
LIGHT, DENSE = ("water", "PMMA", "polyethylene"), ("bone", "bone", "Al", "PVC", "Ti", "iron")
PAIRS = (*(names for names in BASES if len(names) == 2), ["bone", "water"], ["Al", "iron"], ["polyethylene", "PVC"])


def random_system(rng, data=None):
    """A counter with up to three bins more than bases, and its description."""
    names = BASES[rng.integers(len(BASES))]
    bins = max(2, len(names) + rng.integers(4))
    photons = 10 ** rng.uniform(4, 7)
    real = rng.random() < 1 / 3 and data
    kvp = 120 if real else rng.uniform(70 if "Gd" in names else 50, 160)
    lowest = 30 if real else rng.uniform(0.16, 0.25) * kvp
    edges = np.geomspace(lowest, 0.9 * kvp, bins + 1) * np.exp(rng.uniform(-0.3, 0.3, bins + 1) / bins)
    edges[-1] = np.inf
    if real:
        system = with_photons(realistic(data, np.round(edges) - 0.5, mect.Basis(names)), photons)
    else:
        system = mect.System.binned(kramers(kvp, photons), edges, names, resolution=rng.choice([0, kvp / 15]))
    return system, f"{'realistic' if real else f'{kvp:.0f} kV'}, {bins} bins, {', '.join(names)}, {photons:.0e}"


def random_pair(rng):
    """Two lines, two scans or a counter of two bins, from a few hundred photons on, and its description."""
    names = PAIRS[rng.integers(len(PAIRS))]
    kind = rng.choice(["lines", "scans", "blur", "CdTe", "Si"])
    photons, low = 10 ** rng.uniform(2.5, 8.5), rng.uniform(35, 100)
    high, other = low * rng.uniform(1.15, 2), photons * 10 ** rng.uniform(-1, 1)
    edges = [0.2 * high, rng.uniform(0.3, 0.7) * high, np.inf]
    if kind == "lines":
        system = mect.System([low / 2, high / 2], np.diag([photons, other]), names)
    elif kind == "scans":
        system = mect.System.stacked(
            [mect.System.binned(kramers(*own), [8, np.inf], names) for own in ((low, photons), (high, other))]
        )
    elif kind == "blur":
        system = mect.System.binned(kramers(high, photons), edges, names, resolution=rng.uniform(1, 12))
    else:
        system = mect.System.binned(kramers(high, photons), edges, names, layers=[(str(kind), 0.2)])
    return system, f"{kind}, {low:.0f} and {high:.0f} kV, {', '.join(names)}, {photons:.0e}"


HOSTS = (["water"], ["water", "bone"], ["PMMA", "Al"], ["photoelectric", "compton"], ["Al"], ["Si"], ["PMMA"])
K_EDGES = {"Br": 13.47, "Zr": 18.0, "Mo": 20.0, "Ag": 25.51, "Sn": 29.2, "I": 33.17, "Xe": 34.56, "Ba": 37.44}
K_EDGES |= {"Ce": 40.44, "Gd": 50.24, "Yb": 61.33, "W": 69.53, "Au": 80.72, "Pb": 88.0, "Bi": 90.53}
SOFT = (["water", "bone"], ["PMMA", "Al"], ["photoelectric", "compton"], ["C", "Si"], ["water", "Ca"])
HARD = (
    ["Al", "iron"],
    ["water", "iron"],
    ["iron", "Pb"],
    ["PMMA", "Cu"],
    ["Ti", "W"],
    ["Al", "Cu"],
    ["C", "iron", "Pb"],
)


def designed_system(rng):
    """One as it would be set up for its bases, from 22 to 450 kV, and its description."""
    kind, photons = rng.choice(["K-edge", "lines", "channels", "soft", "hard"]), 10 ** rng.uniform(3.5, 6.5)
    host, agent = HOSTS[rng.integers(len(HOSTS))], str(rng.choice(list(K_EDGES)))
    names, edge = [*host, agent], K_EDGES[agent]
    kvp = edge * rng.uniform(1.4, 2.5)
    if kind == "lines":
        energies = (edge + np.array([-1, 1, 0]) * rng.uniform(0.1, 1.5) + [0, 0, 0.6 * edge])[: len(names)]
        system = mect.System(energies, photons * np.eye(len(names)), names)
    elif kind == "K-edge":
        edges = np.sort([0.4 * edge, edge, *np.geomspace(0.6 * edge, 0.8 * kvp, len(host) + rng.integers(3)), np.inf])
        system = mect.System.binned(kramers(kvp, photons), edges, names, resolution=rng.uniform(0.5, kvp / 15))
    elif kind == "channels":
        edges = np.linspace(max(9, 0.2 * kvp), kvp - 1, rng.choice([16, 48]))
        system = mect.System.binned(kramers(kvp, photons), edges, names, resolution=1)
    else:
        kvp, bases = (rng.uniform(22, 45), SOFT) if kind == "soft" else (rng.uniform(200, 450), HARD)
        names = bases[rng.integers(len(bases))]
        edges = np.geomspace(max(9, 0.2 * kvp), 0.85 * kvp, len(names) + 1 + rng.integers(3))
        system = mect.System.binned(kramers(kvp, photons), [*edges[:-1], np.inf], names, resolution=kvp / 20)
    return system, f"{kind}, {system.energies.max():.0f} keV, {len(system.air)} bins, {', '.join(names)}, {photons:.0e}"


def typical_mu(system, material):
    return mect.attenuation(material, np.average(system.energies, weights=system.weights.sum(axis=0)))


def _chords(views, columns, radius, offset, phase):
    x, turn = np.linspace(-1.1, 1.1, columns), np.linspace(0, np.pi, views)[:, None]
    return np.sqrt(np.maximum(radius**2 - (x - offset * np.cos(turn + phase)) ** 2, 0))


def suited_object(rng, system, views=32, columns=256):
    """As `random_object`: a disc of the first basis, with a rod of each other one, up to twice as opaque."""
    body, *others = ({"photoelectric": "water", "compton": "bone"}.get(name, name) for name in system.basis.names)
    depth = rng.uniform(0.5, 5)
    depths = {name: rng.uniform(0.2, 2) * _chords(views, columns, 0.15, 0.5, 2 * k) for k, name in enumerate(others)}
    depths[body] = _chords(views, columns, 1, 0, 0)
    layers = {name: depth * share / typical_mu(system, name) for name, share in depths.items()}
    return layers, f"{layers[body].max():.2g} cm of {body}"


def random_object(rng, system, views=32, columns=256, heavy=False):
    """The layers `{material: (views, columns) cm}` of a disc with inserts, and its description.

    The disc is light with a dense insert, or if `heavy` the other way round.
    """
    light, dense = rng.choice(LIGHT), rng.choice(DENSE)
    body, other = (dense, light) if heavy else (light, dense)
    diameter = rng.uniform(0.5, 7) / typical_mu(system, body)

    def chords(*place):
        return diameter * _chords(views, columns, *place)

    insert = chords(rng.uniform(0.03, 0.06 if other in ("Ti", "iron") else 0.2), 0.5, 0)
    layers = {body: chords(1, 0, 0) - insert, other: insert}
    for k, name in enumerate(agent for agent in ("I", "Gd") if agent in system.basis.names):
        layers[name] = 0.002 * chords(0.1, 0.5, 2 + 2 * k)
    return layers, f"{diameter:.2g} cm of {body} with {other}"


def random_job(seed, views, data=None, heavy=False):
    rng = np.random.default_rng(seed)
    system, _ = random_system(rng, data)
    counts = noisy(behind(system, random_object(rng, system, views, heavy=heavy)[0]))
    return system, counts.reshape(len(counts), -1)


def known_job(seed, views, data=None, heavy=False):
    """As `random_job`, of matter that is made of the bases, with its coefficients. Not every basis can make it."""
    rng = np.random.default_rng(seed)
    system, _ = random_system(rng, data)
    layers, _ = random_object(rng, system, views, heavy=heavy)
    sino = sum(np.multiply.outer(system.basis.fit(name, system=system), cm) for name, cm in layers.items())
    return system, sino, noisy(system.forward(sino), seed=seed)


def suited_job(seed, views):
    rng = np.random.default_rng(seed)
    system, _ = designed_system(rng)
    return system, noisy(behind(system, suited_object(rng, system, views)[0])).reshape(len(system.air), -1)


def random_pair_job(seed, views):
    rng = np.random.default_rng(seed)
    system, _ = random_pair(rng)
    return system, noisy(behind(system, random_object(rng, system, views, heavy=rng.random() < 0.3)[0])).reshape(2, -1)


def bright_pair_job(seed, views):
    """Mostly water and iodine, which fold on two bins, with 1e7 to 3e8 photons: the hardest for float32."""
    rng = np.random.default_rng(seed)
    while True:
        system, _ = random_pair(rng)
        if "I" in system.basis.names or rng.random() < 0.1:
            break
    system = with_photons(system, 10 ** rng.uniform(7, 8.5))
    return system, noisy(behind(system, random_object(rng, system, views, heavy=rng.random() < 0.3)[0])).reshape(2, -1)


def dim_pair_job(seed, rays=8192):
    """Two bins with 30 to 1e6 photons, behind any thickness up to no count at all. Some values drop to 0 or −1."""
    rng = np.random.default_rng(seed)
    system = with_photons(random_pair(rng)[0], 10 ** rng.uniform(1.5, 6))
    depth, share = np.log(system.air.sum()) * rng.random(rays) * 1.1, rng.random(rays) ** 3
    parts = zip((rng.choice(LIGHT), rng.choice([*DENSE, "I"])), (1 - share, share), strict=True)
    mean = behind(system, {name: depth * part / typical_mu(system, name) for name, part in parts})
    counts = noisy(mean, seed=seed).astype(float)
    counts[rng.random(counts.shape) < 0.02] = 0
    counts[rng.random(counts.shape) < 0.005] = -1
    return system, counts


def dropout_job(seed, data=None):
    """A light or a heavy disc, of whose values one in twenty is 0, as many are −1, and as many NaN."""
    system, counts = random_job(seed, 16, data, heavy=seed % 2 == 1)
    counts, rng = counts.astype(float), np.random.default_rng(seed)
    for value in 0, -1, np.nan:
        counts[rng.random(counts.shape) < 0.05] = value
    return system, counts


def with_spikes(system, counts, seed):
    """Three values in a thousand are 30 times too high."""
    return system, counts * np.where(np.random.default_rng(seed + 1).random(counts.shape) < 0.003, 30.0, 1.0)


def mixed_job(seed, views, data=None):
    """Rays of any thickness and mix of a light and a dense matter. A quarter of them lack one bin."""
    rng = np.random.default_rng(seed)
    system, _ = random_pair(rng) if rng.random() < 0.3 else random_system(rng, data)
    agents = [agent for agent in ("I", "Gd") if agent in system.basis.names]
    names = rng.choice(LIGHT), rng.choice([*DENSE, *agents])
    depth, share = rng.uniform(4, 14) * rng.random(256 * views), rng.random(256 * views) ** 3
    parts = zip(names, (1 - share, share), strict=True)
    counts = noisy(behind(system, {name: depth * part / typical_mu(system, name) for name, part in parts}))
    return system, np.where(rng.integers(4 * len(counts), size=len(depth)) == np.c_[: len(counts)], np.nan, counts)


def contrast_job(seed, rays=2048, data=None):
    """A system with bins to spare, rays through water and much of a contrast agent, and their counts."""
    rng = np.random.default_rng(seed)
    while True:
        system, _ = random_system(rng, data)
        names = system.basis.names
        if (
            (agents := [name for name in ("I", "Gd") if name in names])
            and "water" in names
            and len(system.air) > len(names)
        ):
            break
    sino = np.zeros((len(names), rays))
    sino[0], agent = rng.uniform(0, 4, rays) / typical_mu(system, "water"), rng.choice(agents)
    sino[names.index(agent)] = rng.uniform(0, 1, rays) * (0.6 if agent == "I" else 0.3)
    if "bone" in names:
        sino[1] = (rng.random(rays) < 0.3) * rng.uniform(0, 0.3, rays) * sino[0]
    return system, sino, noisy(system.forward(sino), seed=seed)


def random_ray(seed, counts, data=None):
    return random_system(np.random.default_rng(seed), data)[0], np.array(counts, float)[:, None]


def ordinary_jobs(data=None):
    """Each one's name, system, and layers across 256 columns: a cylinder with bone, and 10 mg/ml of any agent."""
    am, five = mect.Basis().names, (29.5, 50.5, 61.5, 71.5, 82.5, 180.5)
    x = np.linspace(-1.1, 1.1, 256)
    for kvp, edges, names, photons, diameter in [
        (160, (30, 75, 100, 160), am, 1e5, 30),
        (120, (20, 65, 120), ("water", "bone"), 1e5, 30),
        (120, (20, 65, 120), am[:2], 1e7, 30),
        (120, (20, 45, 65, 85, 120), am, 1e7, 30),
        (None, five, am, 1e5, 30),
        (None, five, ("water", "I", "Gd"), 1e5, 20),
        (None, five, ("water", "bone", "I"), 1e6, 30),
        (60, (15, 25, 33.2, 42, 60), ("water", "bone", "I"), 2e4, 3),
    ]:
        if kvp:
            system = mect.System.binned(kramers(kvp, photons), edges, names, resolution=kvp / 15)
        elif data:
            system = with_photons(realistic(data, edges, mect.Basis(names)), photons)
        else:
            continue
        places = {"water": (1, 0), "bone": (0.1, 0.5), "I@1": (0.1, -0.4), "Gd@1": (0.1, -0.1)}
        layers = {name: diameter * np.sqrt(np.maximum(r**2 - (x - at) ** 2, 0)) for name, (r, at) in places.items()}
        layers["water"] -= layers["bone"]
        for agent in ("I", "Gd"):
            layers[f"{agent}@1"] *= 0.01 * (agent in names)
        source = f"{kvp} kV" if kvp else "realistic"
        yield f"{source}, {len(edges) - 1} bins, {', '.join(names)}, {photons:.0e}, {diameter} cm", system, layers


def with_photons(system, photons):
    return mect.System(system.energies, system.weights * photons / system.air.sum(), system.basis)


def dim_ray(bins, least):
    """A counter and a ray of 20 cm of water, with bone or 20 mg/cm² of iodine, that leaves `least` counts in a bin."""
    edges, ray = {
        2: ([20, 65, 120], {"water": 20, "bone": 2}),
        3: ([20, 50, 75, 120], {"water": 20, "bone": 2}),
        5: ([25, 38, 50, 62, 80, 120], {"water": 20, "I": 0.02, "Gd": 0}),
    }[bins]
    system = mect.System.binned(kramers(120, 1), edges, list(ray), resolution=8)
    sino = np.array(list(ray.values()), float)
    return with_photons(system, least / system.forward(sino).min() * system.air.sum()), sino


def bias_and_spread(system, sino, draws, **options):
    """Of each basis, in the σ of the Cramér-Rao bound."""
    found = quietly(mect.decompose, noisy(system.forward(sino), draws), system, **options).astype(float)
    sigma = np.sqrt(np.diag(mect.crlb(sino, system)))
    return (found.mean(axis=1) - sino) / sigma, found.std(axis=1) / sigma


def stated_over_spread(covariance, system, mean, draws, flat=None):
    """`(N, ...)`: the RMS σ that a `covariance` function states for noisy default estimates, over their own spread."""
    counts = np.random.default_rng(0).poisson(mean[:, None], (len(mean), draws, *mean.shape[1:]))
    sino = quietly(mect.decompose, counts, system, flat)
    variance = np.einsum("ii...->i...", covariance(sino, system, flat))
    return np.sqrt(variance.mean(axis=1)) / sino.std(axis=1, dtype=float)
