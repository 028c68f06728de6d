"""The manual's examples run, and the package keeps its layers and its private names."""

import ast
import re
import shlex

import h5py
import numpy as np
import pytest
from discs import ROOT, disc_sinogram, half_turn

from fcdm_diffusers.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), *sorted((ROOT / "model_cards").glob("*.md"))]
PACKAGE = ROOT / "fcdm_diffusers"
LAYERS = [
    "options",
    "geometry",
    "physics",
    "calibration",
    "models",
    "schedulers",
    "recon",
    "pipelines",
    "io",
    "evaluation",
    "volumes",
    "data",
    "training",
    "cli",
]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.S)


@pytest.fixture
def beside_a_scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with h5py.File("scan.h5", "w") as file:
        file["exchange/data"] = np.stack([disc_sinogram(half_turn(60), 64, noise=0.002)] * 2, 1)
        file["exchange/theta"] = np.rad2deg(half_turn(60))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python") and page.name != "recipes.md"], ids=lambda page: page.name
)
def test_python_examples_run(page, beside_a_scan):
    """The recipes need other programs, and have tests of their own."""
    for code in blocks(page, "python"):
        names = {}
        exec(code, names)
        assert names.keys() & {"filled", "out", "measured"}


def test_the_readmes_commands_run(beside_a_scan):
    lines = [line for block in blocks(PAGES[0], "sh") for line in block.splitlines() if line.startswith("fcdm ")]
    assert lines and all(main(shlex.split(line, comments=True)[1:]) == 0 for line in lines)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        file = page.parent / target if target else page
        assert file.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def imports(file):
    """The dotted names that a module of the package imports, made absolute."""
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            home = file.relative_to(ROOT).parts[: -node.level] if node.level else ()
            yield from ([*home, *filter(None, (node.module or "").split(".")), alias.name] for alias in node.names)


def test_every_folder_has_its_place():
    assert {file.parent.name for file in PACKAGE.glob("*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_from_those_above_it(layer):
    for file in (PACKAGE / layer).rglob("*.py"):
        used = {name[1] for name in imports(file) if name[0] == PACKAGE.name and len(name) > 1}
        assert not used & set(LAYERS[LAYERS.index(layer) + 1 :]), file


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def private_names(code):
    """Those that the code defines, and those that it takes from something other than `self` or `cls`."""
    defined, used = set(), set()
    for node in ast.walk(ast.parse(code)):
        match node:
            case ast.FunctionDef(name) | ast.ClassDef(name) | ast.Name(name, ast.Store()):
                defined.add(name)
            case ast.Attribute(ast.Name("self" | "cls"), name, context):
                defined.update([name] if isinstance(context, ast.Store) else [])
            case ast.Attribute(_, name) | ast.alias(name) | ast.keyword(str(name)):
                used.add(name)
    return set(filter(is_private, defined)), set(filter(is_private, used))


def test_private_names_are_told_apart():
    code = "from a import _b\nclass _C:\n def f(self, d):\n  self._e = d._f(_g=self._h, i=d.__dict__)"
    assert private_names(code) == ({"_C", "_e"}, {"_b", "_f", "_g"})


def test_no_module_uses_anothers_private_names():
    folders = (PACKAGE.name, "training", "benchmarks", "pipelines")
    files = {file: private_names(file.read_text("utf-8")) for name in folders for file in (ROOT / name).rglob("*.py")}
    ours = set().union(*(defined for defined, _ in files.values()))
    assert not {str(file): taken for file, (defined, used) in files.items() if (taken := used & ours - defined)}
