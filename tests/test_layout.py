"""Imports point one way, between packages and between the folders within them."""

import ast
from graphlib import TopologicalSorter

import pytest

from tests.support import ROOT

PACKAGES = {
    "nzpc": (ROOT / "nzpc", set()),
    "nzpc_drivers": (ROOT / "drivers" / "nzpc_drivers", set()),
    "nzpc_sim": (ROOT / "sim_plant" / "nzpc_sim", {"nzpc_drivers"}),
    "nzpc_daemon": (ROOT / "daemon" / "nzpc_daemon", {"nzpc", "nzpc_drivers", "nzpc_sim"}),
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


@pytest.mark.parametrize("package", PACKAGES)
def test_imports_form_no_circle(package):
    folder, allowed = PACKAGES[package]
    uses = {}
    for path in folder.rglob("*.py"):
        part = path.relative_to(folder).parts[0].removesuffix(".py")
        for top, *below in imported(path):
            assert top not in PACKAGES.keys() - allowed - {package}, f"{path} imports {top}"
            if top == package and below and below[0] != part:
                uses.setdefault(part, set()).add(below[0])
    TopologicalSorter(uses).prepare()  # raises on a circle, and names it


@pytest.mark.parametrize(("package", "most"), [("nzpc", 13), ("nzpc_daemon", 8)])
def test_the_machinery_is_in_folders(package, most):
    assert len(list(PACKAGES[package][0].glob("[a-z]*.py"))) <= most
