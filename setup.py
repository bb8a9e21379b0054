"""Builds the C companion of pyfuse3, and compiles the hot modules with mypyc.

pyproject.toml lists those modules, and holds everything else. TXFS_COMPILE=no leaves them to the
interpreter. With TXFS_COMPILE=yes, a failure to compile them is an error instead of a warning.
"""

import ast
import contextlib
import io
import itertools
import os
import subprocess
import sys
import tomllib
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

COMPANION = "txfs.fuse._companion"
# mypy sees only txfs, msgspec and the standard library. So the C is the same whatever else is
# installed, and a change in the types of trio, say, cannot break an installation.
MYPY_OPTIONS = [
    "--config-file=",
    "--no-site-packages",
    "--ignore-missing-imports",
    "--follow-imports=silent",
]
# Hidden symbols let the modules call each other directly, and not through a table.
C_OPTIONS = ["-Wno-error", "-fvisibility=hidden", "-fno-plt"]
YIELDS = ast.Yield, ast.YieldFrom
CHANGED = "mypyc would change the meaning of the lines above; see docs/internals/compiling.md"


def libfuse(query: str) -> list[str]:
    try:
        return subprocess.check_output(["pkg-config", query, "fuse3"], text=True).split()
    except (OSError, subprocess.CalledProcessError):
        raise SystemExit(
            "txfs needs the headers of libfuse 3; "
            "install them with 'sudo apt install libfuse3-dev pkg-config gcc python3-dev'"
        ) from None


def hot_sources() -> list[str]:
    listed = tomllib.loads(Path("pyproject.toml").read_text())["tool"]["txfs"]["compiled"]
    return [f"txfs/{package}/{name}.py" for package in listed for name in listed[package]]


def has(kinds: tuple[type[ast.AST], ...], statements: Iterable[ast.AST]) -> bool:
    return any(isinstance(node, kinds) for one in statements for node in ast.walk(one))


def mention(word: str, expressions: Iterable[ast.expr]) -> bool:
    return any(word in ast.unparse(expression) for expression in expressions)


def pitfalls(source: str) -> Iterator[tuple[int, str]]:
    """The lines that mypyc would accept without a word, and give another meaning."""
    for node in ast.walk(ast.parse(Path(source).read_bytes())):
        match node:
            case ast.ClassDef() if node.keywords or mention("Struct", node.bases):
                yield node.lineno, "a class loses its keywords, and a struct its fields' types"
            case ast.Try() if has((ast.Await, *YIELDS), [*node.handlers, *node.finalbody]):
                yield node.lineno, "a handler that pauses leaves its exception set for its caller"
            case ast.FunctionDef() if not mention("contextmanager", node.decorator_list):
                for block in ast.walk(node):
                    cleans_up = isinstance(block, ast.With) or getattr(block, "finalbody", None)
                    if cleans_up and has(YIELDS, [block]):
                        yield node.lineno, "a generator that is dropped does not clean up"


def translate(directory: str) -> list[Extension]:
    """Writes the hot modules as C: one library, and a stub for each module that loads it."""
    import msgspec
    from mypyc.build import mypycify

    os.environ["MYPYPATH"] = visible = os.path.join(directory, "packages")
    Path(visible).mkdir(parents=True, exist_ok=True)
    Path(visible, "msgspec").unlink(missing_ok=True)
    Path(visible, "msgspec").symlink_to(msgspec.__path__[0])
    sources = hot_sources()
    if found := [f"{one}:{line}: {why}\n" for one in sources for line, why in pitfalls(one)]:
        raise SystemExit("".join(found) + CHANGED)
    said = io.StringIO()
    try:
        with contextlib.redirect_stdout(said):
            extensions: list[Any] = mypycify(
                [*MYPY_OPTIONS, f"--cache-dir={directory}/mypy", *sources],
                target_dir=directory,
                group_name="txfs._hot",
                multi_file=True,
                opt_level="1",
                debug_level="0",
            )
    finally:
        print(said.getvalue(), end="", file=sys.stderr)
    if ": warning: " in said.getvalue():
        # It makes a list of a generator expression, for one, and a scan would no longer be lazy.
        raise SystemExit(CHANGED)
    for extension in extensions:
        extension.extra_compile_args = [*extension.extra_compile_args, *C_OPTIONS]
        extension.include_dirs = [*extension.include_dirs, os.path.join(directory, "txfs")]
    return extensions


def includes(source: Any) -> str:
    with open(source, encoding="utf-8") as lines:
        return "".join(itertools.takewhile(lambda line: line.startswith("#include"), lines))


class Build(build_ext):
    def run(self) -> None:
        wanted = os.environ.get("TXFS_COMPILE", "")
        if wanted not in ("", "yes", "no"):
            raise SystemExit(f"TXFS_COMPILE must be 'yes' or 'no', not {wanted!r}")
        super().run()
        # In a checkout, compiled modules would hide every later edit of their source.
        if self.inplace or getattr(self, "editable_mode", False):
            return
        self.remove_compiled()
        if wanted == "no":
            return
        try:
            self.compile_hot_modules()
        except (Exception, SystemExit) as error:
            self.remove_compiled()
            if wanted == "yes":
                raise
            print(
                f"warning: txfs could not be compiled, and will be slower: {error}",
                file=sys.stderr,
            )

    def remove_compiled(self) -> None:
        """The build directory outlives a build, and all that is in it gets installed."""
        for library in Path(self.build_lib, "txfs").rglob("*.so"):
            if library != Path(self.get_ext_fullpath(COMPANION)):
                library.unlink()

    def precompile(self, extension: Extension) -> tuple[str, list[str]]:
        """The includes that its sources begin with, and the options that spare reading them."""
        lines = includes(next(iter(extension.sources)))
        header = os.path.join(self.build_temp, extension.name + ".h")
        Path(header).write_text(lines)
        options = [*extension.extra_compile_args, "-x", "c-header", header, "-o", f"{header}.gch"]
        directories = [f"-I{one}" for one in [*extension.include_dirs, *self.compiler.include_dirs]]
        failed = subprocess.call([*self.compiler.compiler_so, *directories, *options])
        return lines, [] if failed else ["-include", header]

    def compile_hot_modules(self) -> None:
        library, *stubs = translate(os.path.join(self.build_temp, "mypyc"))
        shortcuts = dict(map(self.precompile, [library, stubs[0]]))

        def compile_one(extension: Extension, source: Any) -> list[str]:
            objects: list[str] = self.compiler.compile(
                [source],
                output_dir=self.build_temp,
                include_dirs=extension.include_dirs,
                extra_postargs=[
                    *extension.extra_compile_args,
                    *shortcuts.get(includes(source), []),
                ],
            )
            return objects

        def link(extension: Extension, objects: list[str]) -> None:
            self.compiler.link_shared_object(objects, self.get_ext_fullpath(extension.name))

        # setuptools would compile one file at a time. The longest go first.
        sources = sorted(library.sources, key=os.path.getsize, reverse=True)
        with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
            parts = pool.map(lambda source: compile_one(library, source), sources)
            list(pool.map(lambda stub: link(stub, compile_one(stub, *stub.sources)), stubs))
            link(library, [path for objects in parts for path in objects])


if __name__ == "__main__":
    setup(
        cmdclass={"build_ext": Build},
        ext_modules=[
            Extension(
                COMPANION,
                sorted(map(str, Path("txfs/fuse").glob("*.c"))),
                depends=["txfs/fuse/_companion.h"],
                extra_compile_args=["-Wall", "-Wextra", *libfuse("--cflags")],
                extra_link_args=[*libfuse("--libs"), "-ldl"],
                py_limited_api=True,
            )
        ],
    )
