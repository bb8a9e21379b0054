"""Imports point down only, and the client stays light."""

import ast
import re
import sys
from collections import Counter

from tests.support.mounts import CHECKOUT, execute

# From the bottom up. Every module at the top of the package is below all of them.
DAEMON = ["store", "txn", "fs", "backup", "changes", "views", "control", "cluster"]
DAEMON += ["inplace", "fuse", "daemon"]
CLIENT = ["client", "snapshots", "__init__", "cli", "__main__"]
LAYERS = DAEMON + CLIENT
SHARED = {"compiled", "durations", "errors", "mountinfo", "text"}
# These open a store or a directory themselves, so they may load the layers below, once they run.
OPEN_A_STORE = ("txfs.cli.mount", "txfs.cli.offline", "txfs.cli.ordinary.")
MOST_FILES = 22


def layer(module):
    part = [*module.split("."), "__init__"][1]
    if part in SHARED:
        return 0
    return LAYERS.index(part if part in LAYERS else "__init__") + 1


def sources():
    return list((CHECKOUT / "txfs").rglob("*.py"))


def imports():
    """Yields the importer, the imported, and whether that happens only inside a function."""
    for path in sources():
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


def test_every_package_has_a_place_a_bounded_size_and_its_tests():
    parts = {path.relative_to(CHECKOUT / "txfs").parts[0] for path in sources()}
    assert {part.removesuffix(".py") for part in parts} <= {*LAYERS, *SHARED}
    sizes = Counter(path.parent for path in sources() if path.name != "__init__.py")
    assert {package.name: size for package, size in sizes.items() if size > MOST_FILES} == {}
    untested = [part for part in parts if not any(CHECKOUT.glob(f"tests/{part}/**/test_*.py"))]
    assert [part for part in untested if not part.endswith(".py")] == []


def test_no_module_imports_a_higher_layer():
    upward = [(a, b) for a, b, _ in internal_imports() if layer(b) > layer(a)]
    assert upward == []


def test_the_client_reaches_a_daemon_only_through_control_files():
    reaching = [
        (importer, imported)
        for importer, imported, _ in internal_imports()
        if layer(importer) > len(DAEMON) >= layer(imported) > 0
        and not importer.startswith(OPEN_A_STORE)
    ]
    assert reaching == []


def test_only_the_fuse_layer_imports_pyfuse3():
    importers = {importer for importer, name, _ in imports() if name.split(".")[0] == "pyfuse3"}
    assert importers and all(importer.startswith("txfs.fuse.") for importer in importers)


def loaded_by(code):
    report = "import sys; print(*sys.modules)"
    return set(execute(sys.executable, "-S", "-c", f"{code}; {report}").stdout.split())


def test_run_loads_nothing_heavy():
    loaded = loaded_by("import txfs.cli.run, txfs.cli.grammar as g; g.parse(['run', 'true'])")
    heavy = {"typing", "dataclasses", "pathlib", "subprocess", "shutil", "logging", "trio"}
    heavy.add("txfs.client.transactions")
    assert loaded & heavy == set()


def test_run_without_options_loads_less_still():
    loaded = loaded_by("import txfs.cli.main, txfs.cli.run")
    assert loaded & {"argparse", "collections", "ctypes", "enum", "json", "re"} == set()


def test_the_daemon_of_a_directory_defers_what_it_seldom_uses():
    code = """import sys
from txfs.daemon import deferring
with deferring.seldom_used_modules():
    import txfs.daemon.directory
print(*sys.modules.keys() & {*deferring._SELDOM_USED, *deferring._PASSED_ON})
import trio
print(*(n for n, value in vars(trio).items() if "_Deferred" in getattr(value, "__qualname__", "")))
assert trio.Path("/").name == ""
"""
    loaded, stand_ins = execute(sys.executable, "-c", code).stdout.splitlines()
    # A stand-in can only be called. It is no class.
    source = "".join(path.read_text() for path in (CHECKOUT / "txfs").rglob("*.py"))
    used = re.findall(r"\btrio\.(\w+)", source)
    assert loaded == "" and stand_ins and not set(stand_ins.split()) & set(used)


def test_a_library_that_uses_a_deferred_module_gets_the_real_one():
    code = """from txfs.daemon import deferring
with deferring.seldom_used_modules():
    import trio
    assert trio.open_memory_channel(1)
    from trio._path import Path
    assert isinstance(Path("/"), Path)
"""
    execute(sys.executable, "-c", code)


def test_a_complaint_loads_nothing_more():
    """By then there may be no descriptor left, or a commit may have replaced the library."""
    start = "from txfs.cli.terminal import complain"
    assert loaded_by(start + "; complain(chr(27))") == loaded_by(start)


def test_the_python_api_needs_only_the_standard_library():
    loaded = {name.split(".")[0] for name in loaded_by("from txfs import *")}
    assert loaded - sys.stdlib_module_names == {"txfs", "__main__"}
