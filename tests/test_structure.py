import ast
import dataclasses
import graphlib
import importlib
import inspect
import re
import runpy
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import curemodels as cm

PACKAGE, DOCS = Path(cm.__file__).parent, Path(__file__).parent.parent / "docs"
LAYERS = [
    *("estimation", "formula", "population", "inference", "prediction", "diagnostics"),
    *("graphics", "reporting", "storage", "base", "models", "planning"),
]
TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    ): ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def imports(module):
    """Every module that is imported, for types and inside functions too."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            for name in (f"{node.module}.{alias.name}" for alias in node.names):
                yield name if name in TREES else node.module


def within(module, package):
    return f"{module}.".startswith(f"{package}.")


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: set(imports(module)) & TREES.keys() for module in TREES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_one_way(layer):
    banned = {f"curemodels.{above}" for above in LAYERS[LAYERS.index(layer) + 1 :]}
    banned |= {"patsy"} if layer != "formula" else set()
    banned |= {"matplotlib.pyplot"} if layer != "graphics" else set()
    # The last two only name its types.
    banned |= {"matplotlib"} if layer not in ("graphics", "base", "planning") else set()
    banned |= {"pandas", "statsmodels"} if layer == "estimation" else set()
    for module in (m for m in TREES if within(m, f"curemodels.{layer}")):
        assert not [m for m in imports(module) for b in banned if within(m, b)], module


def test_families_of_estimators_keep_apart():
    for module in (m for m in TREES if m.startswith("curemodels.estimation.")):
        used = {m.split(".")[2] for m in imports(module) if m.startswith("curemodels.estimation.")}
        pilot = {"stepwise"} if ".additive." in module else set()  # it starts from a Cox mixture
        assert used <= {"core", "penalties", module.split(".")[2], *pilot}, module


def test_folders_are_small_and_results_are_flat():
    folders = {path.parent for path in PACKAGE.rglob("*.py")}
    assert max(len(list(folder.glob("*.py"))) for folder in folders) <= 16
    ours = [c for c in cm.CureResults.__mro__[1:] if within(c.__module__, "curemodels")]
    assert {base for c in ours for base in c.__bases__} == {object}


def test_few_private_members_are_used_from_outside():
    uses = [
        f"{module}: {ast.unparse(node)}"
        for module, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and node.attr.startswith("_")
        and not node.attr.endswith("__")
        and node.attr not in ("_replace", "_asdict")  # public, in a named tuple
        and ast.unparse(node.value) not in ("self", "cls", "super()")
    ]
    assert len(uses) <= 17, uses


def test_public_names_are_documented():
    reference = (DOCS / "api.rst").read_text(encoding="utf-8")
    assert {n for n in dir(cm) if n[0] != "_" and n not in (*LAYERS, "sklearn")} <= set(cm.__all__)
    for name in set(cm.__all__) - {"__version__"}:
        assert inspect.getdoc(getattr(cm, name))
        assert name in reference


def test_a_model_written_outside_the_package(colon, tmp_path):
    path = DOCS / "examples" / "own_model.py"
    assert len(path.read_text().splitlines()) <= 40
    kind = runpy.run_path(path)["RayleighCure"]
    res = kind.from_formula("Surv(time, status) ~ node4 | rx", colon).fit(cov_kwds={"nrep": 30})
    # Squared times are exponential, with mean 1 / rate ** 2.
    formula = "Surv(time ** 2, status) ~ node4 | rx"
    rival = cm.ParametricCure.from_formula(formula, colon, dist="exponential").fit(
        cov_type="robust"
    )
    assert_allclose(res.params * [1, 1, 1, -2, -2], rival.params, atol=2e-3)
    ours = res.get_prediction(colon[:3], "survival", 900).summary_frame()
    theirs = rival.get_prediction(colon[:3], "survival", 900**2).summary_frame()
    assert_allclose(ours["predicted"], theirs["predicted"], atol=1e-3)
    assert_allclose(ours["se"], theirs["se"], rtol=0.4)
    assert len(res.plot_survival(by="rx").axes[0].collections) == 3
    res.save(tmp_path / "fit")
    assert str(cm.load(tmp_path / "fit", {"RayleighCure": kind}).summary()) == str(res.summary())


def test_refusals_are_in_the_table_of_capabilities():
    """Only what the numbers alone can show is refused where it is found."""
    raising = [m for m, tree in TREES.items() if "raise UnsupportedError(" in ast.unparse(tree)]
    assert len(raising) <= 11, raising


def test_records_are_small():
    for module, tree in TREES.items():
        for record in (node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)):
            if any("dataclass" in ast.unparse(node) for node in record.decorator_list):
                fields = dataclasses.fields(getattr(importlib.import_module(module), record.name))
                assert len(fields) <= 16, record.name


def test_coefficients_are_found_by_their_block():
    counted = re.compile(r"len\([\w.]+\.[xz]\)|\.[xz]\.shape\[0\]")
    places = [
        (m, found) for m, tree in TREES.items() for found in counted.findall(ast.unparse(tree))
    ]
    assert len(places) <= 8, places
