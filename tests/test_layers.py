"""Imports run one way, and each part is used through the interface that it declares."""

import ast
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]
ROUTES = ["system", "samples", "failure_points", "limit_state", "margins"]
LAYERS = [
    "surrogates.base",
    "surrogates",
    "envelope.names",
    *(f"envelope.{name}" for name in ["probability", "coupons", "elements", "boundary.core"]),
    *(f"envelope.boundary.{name}" for name in [*ROUTES, "corrected"]),
    *(f"envelope.{name}" for name in ["boundary", "reliability", "planning", "datasets", "plots"]),
    *(f"envelope.{name}" for name in ["io", "export"]),
    *(
        f"envelope.study.{name}"
        for name in ["schema", "routes", "service", "whole", "result", "running"]
    ),
    "envelope.study",
    "envelope.cli",
]
USERS = (
    "envelope.reliability",
    "envelope.plots",
    "envelope.export",
    "envelope.study",
    "envelope.cli",
)
NAMED_TUPLES = {"_replace", "_asdict", "_fields", "_make"}


@cache
def modules():
    paths = [*ROOT.glob("surrogates/**/*.py"), *ROOT.glob("envelope/**/*.py")]
    return {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
            path.read_text("utf-8")
        )
        for path in paths
    }


@cache
def imports():
    """Each (module, module that it imports), also within functions and for type checking."""
    found = set()
    for name, tree in modules().items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                assert not node.level, f"{name} has a relative import"
                inner = [f"{node.module}.{alias.name}" for alias in node.names]
                found |= {(name, each if each in modules() else node.module) for each in inner}
            elif isinstance(node, ast.Import):
                found |= {(name, alias.name) for alias in node.names}
    # Envelope.to_excel hands over to the exporter, which it imports only when it is called.
    found -= {("envelope.boundary.core._envelope", "envelope.export._workbook")}
    return sorted(pair for pair in found if pair[1] in modules())


def within(module, *packages):
    return any(f"{module}.".startswith(f"{package}.") for package in packages)


def layer(module):
    holding = [name for name in LAYERS if within(module, name)]
    return LAYERS.index(max(holding, key=len)) if holding else len(LAYERS)


def private_attributes(tree):
    """Private attributes of any object but the one whose method this is."""
    return {
        node.attr
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and node.attr.startswith("_")
        and not node.attr.endswith("__")
        and node.attr not in NAMED_TUPLES
        and ast.unparse(node.value) not in {"self", "cls", "super()"}
    }


def defined_privately(package):
    """The private methods and attributes that a package's classes have."""
    names = set()
    for name, tree in modules().items():
        classes = [node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
        for node in (
            inner for each in classes for inner in ast.walk(each) if within(name, package)
        ):
            if isinstance(node, ast.FunctionDef):
                names.add(node.name)
            elif isinstance(node, ast.AnnAssign):
                names.add(ast.unparse(node.target))
            elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                names.add(node.attr)
    return {name for name in names if name.startswith("_")}


def test_no_folder_imports_a_later_one():
    assert [pair for pair in imports() if layer(pair[1]) > layer(pair[0])] == []


def test_no_module_imports_itself_by_way_of_others():
    graph = TopologicalSorter()
    for module, imported in imports():
        graph.add(module, imported)
    assert set(graph.static_order()) <= set(modules())  # a circle raises, and names its modules


def test_envelope_reaches_surrogates_through_its_base_the_radial_engine_or_public_names():
    crossing = [pair for pair in imports() if within(pair[0], "envelope")]
    private = [pair for pair in crossing if pair[1].startswith("surrogates.")]
    shared = "surrogates.base", "surrogates.radial"
    assert [pair for pair in private if not within(pair[1], *shared)] == []
    theirs = defined_privately("surrogates") - defined_privately("envelope")
    touched = {
        name: private_attributes(tree) & theirs
        for name, tree in modules().items()
        if within(name, "envelope")
    }
    assert {name: found for name, found in touched.items() if found} == {}


def test_no_route_imports_another():
    routes = [f"envelope.boundary.{name}" for name in ROUTES[1:]]
    between = [pair for pair in imports() if within(pair[0], *routes) and within(pair[1], *routes)]
    assert [pair for pair in between if layer(pair[0]) != layer(pair[1])] == []


def test_plots_studies_and_commands_use_envelopes_through_their_declared_interface():
    stub = (ROOT / "envelope/__init__.pyi").read_text("utf-8")
    public = {f"envelope.{node.module}" for node in ast.parse(stub).body}
    used = [pair for pair in imports() if within(pair[0], *USERS)]
    inner = [pair for pair in used if within(pair[1], "envelope.boundary")]
    assert [pair for pair in inner if pair[1] not in {"envelope.boundary.core", *public}] == []
    theirs = defined_privately("envelope.boundary")
    touched = {
        name: private_attributes(tree) & theirs
        for name, tree in modules().items()
        if within(name, *USERS)
    }
    assert {name: found for name, found in touched.items() if found} == {}


def test_tables_know_no_envelope():
    used = [imported for module, imported in imports() if within(module, "envelope.io.tables")]
    known = "envelope.io", "envelope.names", "surrogates.base"
    assert [name for name in used if not within(name, *known)] == []


def test_no_code_matches_on_the_wording_of_a_warning():
    calls = [
        (name, node)
        for name, tree in modules().items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and ast.unparse(node.func).endswith("filterwarnings")
    ]
    worded = [
        n for n, call in calls if call.args[1:] or "message" in [k.arg for k in call.keywords]
    ]
    assert worded == []
