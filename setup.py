"""Compile the searches' inner loops, where a C compiler is available. setup.cfg has the rest.

After editing one in a checkout, run `python setup.py build_ext --inplace`.
"""

import runpy
import shutil
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

KERNEL = runpy.run_path("splitcore/search/slots/kernel.py")
DIRECTIVES = {
    "language_level": 3,
    # The types come from moves.pxd, and those of local names are inferred from them.
    "annotation_typing": False,
    "infer_types": True,
    # The loop uses no negative index and divides no negative integer.
    "boundscheck": False,
    "wraparound": False,
    "initializedcheck": False,
    "cdivision": True,
}


class BuildKernel(build_ext):
    """Translates each loop to C under the name that `kernel.py` looks for."""

    def run(self) -> None:
        for package in KERNEL["KERNEL_PACKAGES"] if self.inplace else ():
            for stale in KERNEL["find_compiled_files"](package):
                stale.unlink()
        super().run()

    def build_extension(self, extension: Extension) -> None:
        try:
            from Cython.Build import cythonize
        except ModuleNotFoundError:
            # For an optional extension, setuptools prints this and goes on.
            raise CompileError("Cython is not installed") from None

        build_directory = Path(self.build_temp)
        stem = build_directory.joinpath(*extension.name.split("."))
        stem.parent.mkdir(parents=True, exist_ok=True)
        for source in KERNEL["get_source_files"](extension.name.rpartition(".")[0]):
            shutil.copy(source, stem.with_suffix(source.suffix))
        copy = Extension(extension.name, [str(stem.with_suffix(".py"))])
        (translated,) = cythonize(
            copy, include_path=[str(build_directory)], compiler_directives=DIRECTIVES
        )
        extension.sources = translated.sources
        if self.compiler.compiler_type == "unix":
            # A fused multiply-add rounds differently from Python, and would give other plans.
            extension.extra_compile_args = ["-O2", "-g0", "-ffp-contract=off"]
        super().build_extension(extension)


setup(
    ext_modules=[
        Extension(KERNEL["get_compiled_name"](package), [], optional=True)
        for package in KERNEL["KERNEL_PACKAGES"]
    ],
    cmdclass={"build_ext": BuildKernel},
)
