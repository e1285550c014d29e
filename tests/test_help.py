"""What `help()` shows of each public name."""

import doctest
import inspect
import runpy
from pathlib import Path

import numpy as np
import pytest

import tomopy_mect as mect

THINGS = dict(runpy.run_path(str(Path(__file__).parent / "promises/record.py"))["public_things"]())
CALLS = {name: thing for name, thing in THINGS.items() if callable(thing)}
MAIN_CALLS = [
    "decompose",
    "estimate",
    "recon",
    "crlb",
    "check_invertibility",
    "calibrate",
    "material_maps",
    "read_scan",
]


@pytest.mark.parametrize("name", CALLS)
def test_a_signature_is_readable_and_a_result_is_described(name):
    signature = inspect.signature(CALLS[name])
    assert all(len(str(parameter)) < 110 for parameter in signature.parameters.values()), signature
    if not inspect.isclass(CALLS[name]) and signature.return_annotation != "None":
        assert "\nReturns\n---" in inspect.getdoc(CALLS[name])


def test_decompose_and_estimate_show_the_same_options_and_describe_each():
    parameters = inspect.signature(mect.decompose).parameters
    assert parameters == inspect.signature(mect.estimate).parameters
    described = ", ".join(line.split(" : ")[0] for line in inspect.getdoc(mect.decompose).splitlines() if " : " in line)
    assert set(parameters) <= set(described.split(", "))


@pytest.mark.parametrize("name", [n for n in CALLS if n in MAIN_CALLS or ">>>" in (CALLS[n].__doc__ or "")])
def test_the_examples_print_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(CALLS[name].__doc__, {"np": np, "mect": mect}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
