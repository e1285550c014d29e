import ast
import graphlib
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
    "diagnosis",
    "simulation",
    "io",
    "pipeline",
    "reporting",
    "cli",
]
OWNERS = {"tomopy": "reconstruction", "dxchange": "io", "h5py": "io", "tifffile": "io", "argparse": "cli"}


ROOT_HELPERS = ["_version", "_checks", "_caching", "_findings", "_sampling", "_nonnegative"]
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): ast.parse(path.read_text(encoding="utf-8"))
    for path in sorted(PACKAGE.rglob("*.py"))
}
# Python's own, on named tuples.
NOT_PRIVATE = {"_replace", "_asdict", "_fields", "_exit", *ROOT_HELPERS}


def nodes(module, kind):
    return [node for node in ast.walk(MODULES[module]) if isinstance(node, kind)]


def imports(module):
    """Each imported name as a list of its parts, those inside functions and for type checkers too."""
    for node in nodes(module, ast.Import):
        yield from (alias.name.split(".") for alias in node.names)
    for node in nodes(module, ast.ImportFrom):
        base = module.split(".")[: -node.level] if node.level else []
        yield from ([*base, *filter(None, (node.module or "").split(".")), alias.name] for alias in node.names)


def in_layer(layer):
    return [module for module in MODULES if module.split(".")[1] == layer]


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_only_up_the_list_of_layers(layer):
    allowed = ROOT_HELPERS + LAYERS[: LAYERS.index(layer) + 1]
    for module in in_layer(layer):
        for name in imports(module):
            assert OWNERS.get(name[0], layer) == layer, (module, name)
            assert name[0] != "tomopy_mect" or name[1] in allowed, (module, name)


def test_there_is_no_import_cycle():
    def home(name):
        candidates = map(".".join, (name, [*name, "__init__"], name[:-1], [*name[:-1], "__init__"]))
        return next((candidate for candidate in candidates if candidate in MODULES), None)

    graph = {module: set(filter(None, map(home, imports(module)))) for module in MODULES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_no_file_touches_anothers_private_names():
    def is_private(name):
        return name.startswith("_") and not name.endswith("__") and name not in NOT_PRIVATE

    for module in MODULES:
        own = {node.name for node in nodes(module, ast.FunctionDef)}
        own |= {node.id for node in nodes(module, ast.Name) if isinstance(node.ctx, ast.Store)}
        own |= {node.attr for node in nodes(module, ast.Attribute) if is_assigned_on_self(node)}
        touched = {node.attr for node in nodes(module, ast.Attribute)} - own
        touched |= {name[-1] for name in imports(module)}
        for call in calls(module, "getattr", "hasattr", "setattr"):
            touched |= {word.value for word in call.args if isinstance(word, ast.Constant) and type(word.value) is str}
        assert not set(filter(is_private, touched)), module


def is_assigned_on_self(attribute):
    return isinstance(attribute.ctx, ast.Store) and ast.unparse(attribute.value) == "self"


def calls(module, *functions):
    return [node for node in nodes(module, ast.Call) if ast.unparse(node.func) in functions]


def test_at_most_three_places_outside_io_ask_which_kind_a_model_is():
    places = [
        f"{module}:{call.lineno}"
        for module in set(MODULES) - set(in_layer("io"))
        for call in calls(module, "isinstance", "issubclass")
        if {"System", "Calibration"} & {node.id for node in ast.walk(call.args[1]) if isinstance(node, ast.Name)}
    ]
    assert len(places) <= 3, places


def test_values_are_changed_only_as_they_are_made():
    for module in set(MODULES) - {"tomopy_mect._checks"}:
        assert not calls(module, "object.__setattr__", "vars(self).update"), module
        for function in nodes(module, ast.FunctionDef):
            if any(isinstance(node, ast.Name) and node.id == "settle" for node in ast.walk(function)):
                assert function.name in ("__init__", "__post_init__", "_define"), module


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, tomopy_mect; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"tomopy", "dxchange", "matplotlib", "xraydb", "spekpy", "dask", "h5py", "scipy.optimize"} & set(loaded)


def test_the_users_warning_filters_survive_our_lazy_imports():
    code = "import warnings, tomopy_mect as m; f = warnings.filters[:]; m.attenuation('Al', 60);"
    code += "print(f == warnings.filters)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "True"
