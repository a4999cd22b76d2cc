"""Builds the compiled kernels. Everything else is in pyproject.toml.

HEVFAST_OPENMP=0 builds without OpenMP, HEVFAST_STRICT=1 turns C warnings into errors, and HEVFAST_FLAGS
comes last on the compiler's and the linker's command lines.
"""

import os
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

OPENMP_PROBE = "#include <omp.h>\nint probe(void) { return omp_get_max_threads(); }\n"
# Compile and link flags to try in turn. Apple's clang needs the second pair.
OPENMP_FLAGS = {
    "unix": [(["-fopenmp"], ["-fopenmp"]), (["-Xpreprocessor", "-fopenmp"], ["-lomp"])],
    "msvc": [(["/openmp"], [])],
}
# No -march=native, which crashes on other machines, and no -ffast-math, which drops NaN checks.
FLAGS = {
    "unix": ["-std=c11", "-O3", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-fno-wrapv"],
    "msvc": ["/std:c11", "/O2"],
}
# Clang finds one of Python's own flags unused beside -fno-wrapv.
STRICT_FLAGS = {
    "unix": ["-Wall", "-Wextra", "-Werror", "-Wno-unused-command-line-argument"],
    "msvc": ["/W3", "/WX"],
}


class BuildKernels(build_ext):
    """Adds the flags of the compiler at hand, and OpenMP if it has that."""

    def build_extensions(self) -> None:
        family = "msvc" if self.compiler.compiler_type == "msvc" else "unix"
        compile_flags, link_flags = self.find_openmp(family)
        strict = STRICT_FLAGS[family] if os.environ.get("HEVFAST_STRICT") == "1" else []
        last = os.environ.get("HEVFAST_FLAGS", "").split()
        for extension in self.extensions:
            extension.extra_compile_args += FLAGS[family] + strict + compile_flags + last
            extension.extra_link_args += link_flags + last
        if family == "unix":
            self.compile_in_parallel()
        super().build_extensions()

    def compile_in_parallel(self) -> None:
        """setuptools compiles an extension's files in turn, and each instruction set's takes a while."""
        compile_files = self.compiler.compile

        def compile_each(sources: list[str], **options: object) -> list[str]:
            with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
                return list(pool.map(lambda source: compile_files([source], **options)[0], sources))

        self.compiler.compile = compile_each

    def find_openmp(self, family: str) -> tuple[list[str], list[str]]:
        wanted = os.environ.get("HEVFAST_OPENMP") != "0"
        for compile_flags, link_flags in OPENMP_FLAGS[family] if wanted else []:
            with tempfile.TemporaryDirectory() as folder:
                source = Path(folder, "probe.c")
                source.write_text(OPENMP_PROBE)
                try:
                    objects = self.compiler.compile([str(source)], folder, extra_postargs=compile_flags)
                    self.compiler.link_shared_object(objects, "probe.so", folder, extra_postargs=link_flags)
                except (CompileError, LinkError):
                    continue
            return compile_flags, link_flags
        print("hevfast: building without OpenMP, so fits will use one thread", file=sys.stderr)
        return [], []


def files(*patterns: str) -> list[str]:
    return sorted(path.as_posix() for pattern in patterns for path in Path().glob(pattern))


core = Extension(
    "hevfast._native._core",
    sources=["hevfast/_native/_core.pyx", *files("csrc/*.c", "csrc/isa/*.c")],
    depends=files("csrc/**/*.h", "hevfast/include/*.h", "csrc/kernels/*.c", "csrc/passes/*.c"),
    include_dirs=["csrc", "hevfast/include"],
)
rows = Extension("hevfast._native._rows", sources=["hevfast/_native/_rows.pyx"])
setup(ext_modules=cythonize([core, rows], build_dir="build/cython"), cmdclass={"build_ext": BuildKernels})
