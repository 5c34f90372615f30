"""Whatever the package imports, installing it must bring."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def plain(name):
    return re.sub(r"[-_.]+", "-", re.match(r"[\w.-]+", name)[0]).lower()


def imports(tree):
    """Each imported package, and whether it is imported as soon as the module is."""
    waiting = [(tree, True)]
    while waiting:
        node, is_eager = waiting.pop()
        is_eager &= not isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)
        waiting += [(child, is_eager) for child in ast.iter_child_nodes(node)]
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and not node.level:
            names = [node.module]
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("import_module", "import_extra"):
            names = re.findall(r"^f?'(\w+)", ast.unparse(node.args[0]))
        yield from ((name.partition(".")[0], is_eager) for name in names)


def test_every_import_is_declared_and_extras_are_imported_late():
    required = set(map(plain, PROJECT["dependencies"]))
    extras = [
        needs for name, needs in PROJECT["optional-dependencies"].items() if name not in ("dev", "bench")
    ]
    optional = {plain(need) for needs in extras for need in needs}
    sources, undeclared, seen = packages_distributions(), set(), set()
    for path in (ROOT / "lenkf_dist").rglob("*.py"):
        for name, is_eager in imports(ast.parse(path.read_text())):
            seen.add(name)
            allowed = required if is_eager else required | optional
            is_own = name == "lenkf_dist" or name in sys.stdlib_module_names
            if not is_own and allowed.isdisjoint(map(plain, sources.get(name, [name]))):
                undeclared.add(f"{name} in {path.relative_to(ROOT)}")
    assert {"numpy", "llvmlite", "dask_jobqueue"} <= seen
    assert not undeclared
