import ast
import subprocess
import sys
from pathlib import Path

import pytest

import tomopy_mect

PACKAGE = Path(tomopy_mect.__file__).parent
LAYERS = [
    "simd",
    "physics",
    "analysis",
    "decomposition",
    "reconstruction",
    "maps",
    "calibration",
    "simulation",
    "io",
    "pipeline",
    "reporting",
    "cli",
]
OWNERS = {"tomopy": "reconstruction", "dxchange": "io", "h5py": "io", "tifffile": "io", "argparse": "cli"}


def imports(path):
    here = ("tomopy_mect", *path.relative_to(PACKAGE).parent.parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = here[: len(here) + 1 - node.level] if node.level else ()
            yield from ([*base, *filter(None, (node.module or "").split(".")), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_only_up_the_list_of_layers(layer):
    for path in (PACKAGE / layer).rglob("*.py"):
        for name in imports(path):
            assert OWNERS.get(name[0], layer) == layer, (path, name)
            assert name[0] != "tomopy_mect" or name[1] in (
                "_version",
                "_checks",
                "_caching",
                *LAYERS[: LAYERS.index(layer) + 1],
            ), (
                path,
                name,
            )


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, tomopy_mect; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"tomopy", "dxchange", "matplotlib", "xraydb", "spekpy", "dask", "h5py", "scipy.optimize"} & set(loaded)


def test_the_users_warning_filters_survive_our_lazy_imports():
    code = "import warnings, tomopy_mect as m; f = warnings.filters[:]; m.attenuation('Al', 60);"
    code += "print(f == warnings.filters)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "True"
