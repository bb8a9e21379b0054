"""Builds the C companion of pyfuse3, and compiles the hot modules with mypyc.

pyproject.toml lists those modules, and holds everything else. TXFS_COMPILE=no leaves them to the
interpreter. With TXFS_COMPILE=yes, a failure to compile them is an error instead of a warning.
"""

import ast
import contextlib
import io
import os
import subprocess
import sys
import tomllib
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


def refuse_structs(source: str) -> None:
    """mypyc drops a class's keywords and blurs its fields' types, which would change a format."""
    for node in ast.walk(ast.parse(Path(source).read_bytes())):
        if isinstance(node, ast.ClassDef) and (
            node.keywords or any("Struct" in ast.unparse(base) for base in node.bases)
        ):
            raise SystemExit(
                f"{source}:{node.lineno}: mypyc would change the meaning of {node.name}; "
                "move it to a module that is not compiled"
            )


def translate(directory: str) -> list[Extension]:
    """Writes the hot modules as C: one library, and a stub for each module that loads it."""
    import msgspec
    from mypyc.build import mypycify

    os.environ["MYPYPATH"] = visible = os.path.join(directory, "packages")
    Path(visible).mkdir(parents=True, exist_ok=True)
    Path(visible, "msgspec").unlink(missing_ok=True)
    Path(visible, "msgspec").symlink_to(msgspec.__path__[0])
    sources = hot_sources()
    for source in sources:
        refuse_structs(source)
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
        raise SystemExit("mypyc would change the meaning of the lines above")
    for extension in extensions:
        extension.extra_compile_args = [*extension.extra_compile_args, "-Wno-error"]
        extension.include_dirs = [*extension.include_dirs, os.path.join(directory, "txfs")]
    return extensions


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
                f"warning: txfs could not be compiled ({error!r}); it will work, but more slowly",
                file=sys.stderr,
            )

    def remove_compiled(self) -> None:
        """The build directory outlives a build, and all that is in it gets installed."""
        for library in Path(self.build_lib, "txfs").rglob("*.so"):
            if library != Path(self.get_ext_fullpath(COMPANION)):
                library.unlink()

    def compile_hot_modules(self) -> None:
        library, *stubs = translate(os.path.join(self.build_temp, "mypyc"))

        def compile_one(extension: Extension, source: Any) -> list[str]:
            objects: list[str] = self.compiler.compile(
                [source],
                output_dir=self.build_temp,
                include_dirs=extension.include_dirs,
                extra_postargs=extension.extra_compile_args,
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
                ["txfs/fuse/_companion.c"],
                extra_compile_args=["-Wall", "-Wextra", *libfuse("--cflags")],
                extra_link_args=[*libfuse("--libs"), "-ldl"],
                py_limited_api=True,
            )
        ],
    )
