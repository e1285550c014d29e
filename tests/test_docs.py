"""Every snippet and example runs. Blocks marked `text` are not code, or say why they are not run."""

import re
import runpy
import shlex
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import tifffile

import tomopy_mect as mect
from tomopy_mect.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("docs") / "demo"
    assert main(["demo", "-o", str(folder)]) == 0
    return folder


@pytest.fixture
def beside_demo(demo, tmp_path, monkeypatch):
    shutil.copytree(demo, tmp_path / "demo")
    monkeypatch.chdir(tmp_path)


@pytest.mark.usefixtures("beside_demo")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_snippets_run_and_its_links_lead_somewhere(page):
    text, names = page.read_text(encoding="utf-8"), {}
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists()
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        for needed in re.findall(r"^import (tomopy|dask)\b(?!_)", code, re.MULTILINE):
            pytest.importorskip(needed)
        if language == "python":
            exec(code, names)
        elif language == "toml":
            Path("demo/typed.toml").write_text(code, encoding="utf-8")
            assert mect.read_system("demo/typed.toml").air.all()
        for line in (
            re.findall(r"^tomopy-mect (.*)", code.replace("\\\n", ""), re.MULTILINE) if language == "sh" else ()
        ):
            assert main(shlex.split(line, comments=True)) == 0


def test_the_reference_names_every_public_name():
    reference = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert [name for name in mect.__all__ if not re.search(rf"`{name}\b", reference)] == []


def run_example(name, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    with warnings.catch_warnings():
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


def test_the_papers_figures_are_made(tmp_path, monkeypatch, capsys):
    run_example("paper.py", monkeypatch, str(tmp_path))
    assert len(list(tmp_path.glob("*.png"))) == 6
    assert capsys.readouterr().out.count(": invertible") == 4


@pytest.mark.tomopy
@pytest.mark.dxchange
@pytest.mark.usefixtures("beside_demo")
def test_the_tomopy_script_measures_delrin(monkeypatch):
    main(["simulate", "--parallel", "-o", "scan.h5"])
    run_example("tomopy_script.py", monkeypatch, "scan.h5", "demo/system.toml", "mu.tif")
    assert np.median(tifffile.imread("mu.tif")[0, 50:-50, 50:-50]) == pytest.approx(
        mect.attenuation("Delrin", 75.5), rel=0.005
    )
