"""Builds the C companion of pyfuse3. Everything else is in pyproject.toml."""

import subprocess

from setuptools import Extension, setup


def libfuse(query: str) -> list[str]:
    try:
        return subprocess.check_output(["pkg-config", query, "fuse3"], text=True).split()
    except (OSError, subprocess.CalledProcessError):
        raise SystemExit(
            "txfs needs the headers of libfuse 3; "
            "install them with 'sudo apt install libfuse3-dev pkg-config gcc python3-dev'"
        ) from None


setup(
    ext_modules=[
        Extension(
            "txfs.fuse._companion",
            ["txfs/fuse/_companion.c"],
            extra_compile_args=["-Wall", "-Wextra", *libfuse("--cflags")],
            extra_link_args=[*libfuse("--libs"), "-ldl"],
            py_limited_api=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
