"""Imports run only downwards, and CasADi stays in one package."""

import ast
from pathlib import Path

import networkx as nx

ROOT = Path(__file__).parents[1]
LAYERS = [
    {"errors", "stages", "plotting", "request", "durations"},
    {"solvers"},
    {"process"},
    {"estimation", "disjunctive", "data"},
    {"adaptation", "analysis", "moves", "planning", "batch", "plants"},
    {"loop"},
    {"models", "report", "blocks"},
    {"cli", "benchmarks"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def sources():
    for folder in ("pyomo_rto", "models", "benchmarks"):
        for path in (ROOT / folder).rglob("*.py"):
            parts = path.relative_to(ROOT).with_suffix("").parts
            part = parts[1] if folder == "pyomo_rto" else folder
            if part not in ("__init__", "__main__"):
                yield part, path


def imported(node, for_types=False):
    """The dotted names that are imported at run time, or for type checking too."""
    if not for_types and isinstance(node, ast.If) and "TYPE_CHECKING" in ast.unparse(node.test):
        return
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        assert not node.level, "relative imports would escape this test"
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imported(child, for_types)


def test_imports_run_downwards_and_without_cycles():
    graph, upwards = nx.DiGraph(), []
    for part, path in sources():
        for name in imported(ast.parse(path.read_text(encoding="utf-8"))):
            package, other, *_ = [*name.split("."), ""]
            if package != "pyomo_rto" or other == part:
                continue
            # The package's own namespace gathers everything up to the report.
            if LEVEL.get(other, LEVEL["report"]) > LEVEL[part]:
                upwards.append(f"{path.relative_to(ROOT)} imports {name}")
            graph.add_edge(part, other)
    assert upwards == []
    assert list(nx.simple_cycles(graph)) == []


def test_no_files_import_each_other_in_a_circle_even_for_types():
    files = {}
    for _, path in sources():
        parts = path.relative_to(ROOT).with_suffix("").parts
        parts = ("pyomo_rto",) * (parts[0] != "pyomo_rto") + parts
        files[".".join(parts).removesuffix(".__init__")] = path
    graph = nx.DiGraph()
    for module, path in files.items():
        for name in imported(ast.parse(path.read_text(encoding="utf-8")), for_types=True):
            source = name if name in files else name.rpartition(".")[0]
            if source in files and source != module:
                graph.add_edge(module, source)
    assert [sorted(c) for c in nx.strongly_connected_components(graph) if len(c) > 1] == []


def test_only_the_solvers_import_casadi():
    users = {
        part
        for part, path in sources()
        if any(
            n.startswith("casadi") for n in imported(ast.parse(path.read_text(encoding="utf-8")))
        )
    }
    assert users == {"solvers", "benchmarks"}  # which time a programme that is written by hand
