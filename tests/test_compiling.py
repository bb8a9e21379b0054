"""The compiled build means what its source says, and never hides an edit of that source."""

import ast
import functools
import importlib
import re
import shutil
import sys
import tomllib

import pytest

from tests.support.mounts import CHECKOUT, execute
from tools.crashsim.miniature import _THRESHOLDS
from txfs.compiled import is_compiled

LISTED = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["tool"]["txfs"]["compiled"]
HOT = {f"txfs/{package}/{name}".replace("/", ".") for package in LISTED for name in LISTED[package]}


def test_all_listed_modules_are_compiled_or_none():
    files = [importlib.import_module(module).__file__ for module in HOT]
    assert {file.endswith(".so") for file in files} == {is_compiled()}


@functools.cache
def classes():
    """Maps each full name to its definition and the full names of its bases."""
    found = {}
    for path in [*CHECKOUT.glob("txfs/**/*.py"), *CHECKOUT.glob("tools/**/*.py")]:
        module = ".".join(path.relative_to(CHECKOUT).with_suffix("").parts)
        nodes = list(ast.walk(ast.parse(path.read_bytes())))
        imported = {
            alias.asname or alias.name: f"{node.module}.{alias.name}"
            for node in nodes
            if isinstance(node, ast.ImportFrom)
            for alias in node.names
        }
        for node in nodes:
            if isinstance(node, ast.ClassDef):
                written = [
                    ast.unparse(base).partition("[")[0].partition(".") for base in node.bases
                ]
                bases = [imported.get(a, f"{module}.{a}") + dot + b for a, dot, b in written]
                found[f"{module}.{node.name}"] = node, bases
    return found


def values_in(definition):
    assigned = [node for node in definition.body if isinstance(node, ast.Assign | ast.AnnAssign)]
    targets = [getattr(node, "targets", None) or [node.target] for node in assigned if node.value]
    return {ast.unparse(target) for some in targets for target in some} - {"__slots__"}


def test_interpreted_subclasses_override_only_what_compiled_code_will_see():
    """It reads an attribute straight from the instance, and so misses a subclass's own value."""
    known, faults, pairs = classes(), [], 0

    def ancestors(name):
        for base in known[name][1]:
            if base in known:
                yield from [base, *ancestors(base)]

    def is_hot(name):
        return name.rpartition(".")[0] in HOT

    for name, (definition, _) in known.items():
        for base in () if is_hot(name) else filter(is_hot, ancestors(name)):
            marks = " ".join(map(ast.unparse, known[base][0].decorator_list))
            if "Protocol" in str(known[base][1]):
                continue
            pairs += 1
            if "allow_interpreted_subclasses=True" not in marks or "native_class" in marks:
                faults.append(f"{base} does not allow {name}")
            methods = {getattr(node, "name", None) for node in definition.body}
            hidden = values_in(known[base][0]) & (values_in(definition) | methods)
            faults += [f"{name}.{value} is hidden from {base}" for value in hidden]
    assert pairs and faults == []


def test_what_is_referenced_weakly_allows_it():
    weak = set()
    for path in CHECKOUT.glob("txfs/**/*.py"):
        source = path.read_text()
        for word in re.findall(
            r"Weak(?:Set\[|KeyDictionary\[|ValueDictionary\[\w+, )(\w+)", source
        ):
            namesakes = {name for name in classes() if name.endswith(f".{word}")}
            imported = {name for name in namesakes if f"from {name.rpartition('.')[0]} " in source}
            weak |= imported or namesakes
    marks = {
        name: " ".join(map(ast.unparse, classes()[name][0].decorator_list))
        for name in weak
        if name.rpartition(".")[0] in HOT
    }
    assert "txfs.store.btree.Tree" in marks
    allowing = re.compile("weakrefs=True|native_class=False")
    assert marks and [name for name in marks if not allowing.search(marks[name])] == []


def test_the_simulator_shrinks_no_constant_that_is_final():
    """Compiled code has the value of such a one built in."""
    for module, values in _THRESHOLDS.items():
        source = (CHECKOUT / f"{module.__name__.replace('.', '/')}.py").read_text()
        assert [name for name in values if f"{name}: Final" in source] == []


@pytest.fixture
def build(tmp_path):
    """Builds a project with one hot module. Returns the outcome, and the libraries afterwards."""
    (tmp_path / "txfs" / "fuse").mkdir(parents=True)
    (tmp_path / "txfs" / "__init__.py").touch()
    (tmp_path / "txfs" / "fuse" / "_companion.c").write_text("int nothing;\n")
    (tmp_path / "pyproject.toml").write_text('[tool.txfs.compiled]\nfuse = ["hot"]\n')
    shutil.copy(CHECKOUT / "setup.py", tmp_path)

    def run(source, *options, wanted=""):
        (tmp_path / "txfs" / "fuse" / "hot.py").write_text(source)
        command = sys.executable, "setup.py", "build_ext", "--build-lib=lib", *options
        result = execute(*command, cwd=tmp_path, env={"TXFS_COMPILE": wanted}, check=False)
        return result, {path.name.partition(".")[0] for path in tmp_path.rglob("*.so")}

    return run


STRUCT = "import msgspec\nclass Record(msgspec.Struct, array_like=True): pass\n"
LAZY = "\nlines = (line for line in open('f'))\n"
DROPPED = "\ndef lines():\n with open('f') as file: yield from file\n"
PAUSED = "async def retry(work):\n try: work()\n except OSError: await work\n"


@pytest.mark.uncompiled
@pytest.mark.parametrize("source", [STRUCT, LAZY, DROPPED, PAUSED])
def test_code_that_would_mean_something_else_is_refused(build, source):
    result, libraries = build(source, wanted="yes")
    assert result.returncode and libraries == {"_companion"}
    assert "hot.py:2" in result.stderr and "would change the meaning" in result.stderr


@pytest.mark.uncompiled
@pytest.mark.parametrize("wanted", ["", "no"])
def test_a_build_that_compiles_nothing_installs_nothing_stale(build, tmp_path, wanted):
    (tmp_path / "lib" / "txfs" / "fuse").mkdir(parents=True)
    (tmp_path / "lib" / "txfs" / "fuse" / "hot.so").touch()
    result, libraries = build(STRUCT, wanted=wanted)
    assert result.returncode == 0 and libraries == {"_companion"}
    assert ("txfs could not be compiled" in result.stderr) == (wanted != "no")


@pytest.mark.uncompiled
def test_a_checkout_is_never_compiled_in_place(build):
    result, libraries = build("answer = 1\n", "--inplace", wanted="yes")
    assert result.returncode == 0 and libraries == {"_companion"}
