"""Builds the optional C library. It needs x86-64 and OpenMP; where the build fails, installation goes on without it."""

from setuptools import Extension, setup

library = Extension(
    "adpdeblur.compiled._library",
    sources=[f"adpdeblur/compiled/{name}.c" for name in ("convolutions", "differences", "fourier", "integers")],
    depends=["adpdeblur/compiled/lanes.h"],
    extra_compile_args=["-O3", "-mavx2", "-mfma", "-fopenmp", "-fno-wrapv"],
    extra_link_args=["-fopenmp"],
    optional=True,
)
setup(ext_modules=[library])
