"""Imports point down only, and the client stays light."""

import ast
import sys

from tests.mounts import CHECKOUT, execute

CLIENT = {
    "__init__",
    "__main__",
    "cli",
    "client",
    "control",
    "location",
    "scope",
    "snapshots",
}
DAEMON = ["store", "txn", "fs", "fuse"]  # from the bottom up
# These two open a store themselves, so they may load the layers below, once they run.
OPEN_A_STORE = {"txfs.cli.mount", "txfs.cli.offline"}


def layer(module):
    part = [*module.split("."), "__init__"][1]
    if part in CLIENT:
        return len(DAEMON) + 1
    return DAEMON.index(part) + 1 if part in DAEMON else 0


def imports():
    """Yields the importer, the imported, and whether that happens only inside a function."""
    for path in (CHECKOUT / "txfs").rglob("*.py"):
        parts = path.relative_to(CHECKOUT).with_suffix("").parts
        module = ast.parse(path.read_bytes())
        functions = (n for n in ast.walk(module) if isinstance(n, ast.FunctionDef))
        lazy = {node for function in functions for node in ast.walk(function)}
        for node in ast.walk(module):
            if isinstance(node, ast.Import):
                names = [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                package = parts[: -node.level] if node.level else ()
                base = ".".join(filter(None, [*package, node.module]))
                names = [f"{base}.{alias.name}" for alias in node.names]
            else:
                continue
            for name in names:
                yield ".".join(parts), name, node in lazy


def internal_imports():
    found = [entry for entry in imports() if entry[1].split(".")[0] == "txfs"]
    assert found
    return found


def test_no_module_imports_a_higher_layer():
    upward = [(a, b) for a, b, _ in internal_imports() if layer(b) > layer(a)]
    assert upward == []


def test_the_client_reaches_a_daemon_only_through_control_files():
    reaching = [
        (importer, imported)
        for importer, imported, lazy in internal_imports()
        if layer(importer) > len(DAEMON) >= layer(imported) > 0
        and not (lazy and importer in OPEN_A_STORE)
    ]
    assert reaching == []


def test_only_the_fuse_layer_imports_pyfuse3():
    importers = {importer for importer, name, _ in imports() if name.split(".")[0] == "pyfuse3"}
    assert importers and all(importer.startswith("txfs.fuse.") for importer in importers)


def loaded_by(code):
    report = "import sys; print(*sys.modules)"
    return set(execute(sys.executable, "-S", "-c", f"{code}; {report}").stdout.split())


def test_run_loads_nothing_heavy():
    loaded = loaded_by(
        "import txfs.cli.main, txfs.cli.run; txfs.cli.grammar.parse(['run', '--', 'true'])"
    )
    heavy = {"typing", "dataclasses", "pathlib", "subprocess", "shutil", "logging", "txfs.client"}
    assert loaded & heavy == set()


def test_the_python_api_needs_only_the_standard_library():
    loaded = {name.split(".")[0] for name in loaded_by("from txfs import *")}
    assert loaded - sys.stdlib_module_names == {"txfs", "__main__"}
