import gc
import os
from contextlib import contextmanager
from pathlib import Path

# Tests spend their time compiling tiny programs, so LLVM is told not to optimise them.
if "xla_backend_optimization_level" not in (_flags := os.environ.get("XLA_FLAGS", "")):
    os.environ["XLA_FLAGS"] = f"{_flags} --xla_backend_optimization_level=0"
os.environ.setdefault("OMP_NUM_THREADS", "1")  # Tests run side by side.
os.environ["FLAX_PROFILE"] = "false"
os.environ["MPLBACKEND"] = "Agg"

import hypothesis
import jax
import matplotlib.pyplot as plt
import mne
import pytest

import megjax
from helpers import make_epochs
from megjax import devices

mne.set_log_level("ERROR")
# Tracing makes millions of objects, and collecting them and noting their places takes seconds.
gc.set_threshold(200_000, 50, 50)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_numpy_rank_promotion", "raise")
hypothesis.settings.register_profile(
    "quick", max_examples=25, deadline=None, derandomize=True, database=None
)
hypothesis.settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also run the tests that are marked slow")


def is_slow(item):
    return item.get_closest_marker("slow") is not None


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--all"):
        config.hook.pytest_deselected(items=[item for item in items if is_slow(item)])
        items[:] = [item for item in items if not is_slow(item)]


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    os.environ["MEGJAX_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="module", autouse=True)
def _room_for_programs():
    """Sooner than megjax would, which might be while a test counts its compilations."""
    devices.make_room_for_programs(0.35)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="session")
def shared():
    """The folder of real recordings and reference outputs."""
    if "MEGJAX_SHARED" not in os.environ:
        pytest.skip("set MEGJAX_SHARED to the folder of real recordings and reference outputs")
    return Path(os.environ["MEGJAX_SHARED"])


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    """Three subjects' EEG, with the class in Oz from 0.08 to 0.15 s."""
    subjects = {f"0{i}": make_epochs(seed=i) for i in (1, 2, 3)}
    return megjax.prepare(subjects, tmp_path_factory.mktemp("small") / "store.zarr")


@pytest.fixture(scope="session")
def run(store):
    overrides = {"train.epochs": 25, "split.test": 0.2}
    return megjax.train(store, "wavenet", store.path.with_name("run"), overrides)


@pytest.fixture
def compilations():
    """Counts the compilations of the functions with a given name, inside a block."""
    names = []

    def listen(event, _, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details["fun_name"])

    @contextmanager
    def count(name, expected):
        names.clear()
        yield
        assert names.count(f"jit({name})") == expected, names

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield count
    # JAX 0.7 cannot remove a listener.
    getattr(jax.monitoring, "unregister_event_duration_listener", lambda _: None)(listen)
