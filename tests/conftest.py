import gc
import os
from importlib.metadata import version

import jax
import pytest

# Compiling takes most of the time, and it is three times quicker with these flags and without
# optimisation. The code of the docs and the benchmarks run with the usual compiler.
FLAGS = ["--xla_cpu_parallel_codegen_split_count=1"]
if version("jaxlib").startswith("0.10."):
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join(FLAGS)
jax.config.update("jax_disable_most_optimizations", True)

# Tracing makes millions of objects for JAX's caches, which the collector would keep scanning.
gc.set_threshold(100_000)

# The tests run in double precision on two devices. Subprocesses cover JAX's defaults.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)


@pytest.fixture
def optimised():
    """For a test that runs for longer than it compiles."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(autouse=True, scope="session")
def reuse_compiled_programs(tmp_path_factory):
    """Resumed runs and examples repeat their programs."""
    jax.config.update("jax_compilation_cache_dir", str(tmp_path_factory.mktemp("compiled")))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))  # for the command line
