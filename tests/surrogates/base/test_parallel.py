import os
import threading
import warnings

import numpy as np
import pytest
from joblib import parallel_config
from scipy.stats import qmc
from sklearn import config_context, get_config

from surrogates.base._parallel import _run_chunk, run_chunks, seed_sequence
from surrogates.base._warnings import collected, command_text, warn


def draw(size, rng):
    return rng.random(size)


def test_chunks_add_up_and_differ_from_each_other():
    chunks = run_chunks(draw, 25, 10, random_state=0)
    assert [len(chunk) for chunk in chunks] == [10, 10, 5]
    assert len(np.unique(np.concatenate(chunks))) == 25


def test_threads_give_the_serial_result():
    with parallel_config("threading"):
        threaded = run_chunks(draw, 40, 10, random_state=3, n_jobs=2)
    np.testing.assert_array_equal(threaded, run_chunks(draw, 40, 10, random_state=3))


def test_a_chunk_that_is_run_again_draws_the_same_even_if_it_spawns():
    def sobol(size, rng):
        return qmc.Sobol(1, rng=rng).random(size)

    seed = seed_sequence(0)
    first, again = (_run_chunk(sobol, 4, seed, os.getpid())[0] for _ in range(2))
    np.testing.assert_array_equal(first, again)


def test_progress_goes_to_stderr(capsys):
    run_chunks(draw, 4, 2, random_state=0, progress="Fleets")
    printed = capsys.readouterr()
    assert "Fleets" in printed.err
    assert not printed.out


def test_threads_that_overlap_leave_the_warning_filters_as_they_were():
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def ignoring(size, rng):
        """The first thread in is the first out, so the second puts its "ignore" back."""
        if size == 2:
            with warnings.catch_warnings(action="ignore"):
                first_in.set()
                assert second_in.wait(30)
            first_out.set()
        else:
            assert first_in.wait(30)
            with warnings.catch_warnings(action="ignore"):
                second_in.set()
                assert first_out.wait(30)

    before = list(warnings.filters)
    with parallel_config("threading"):
        run_chunks(ignoring, 3, 2, random_state=0, n_jobs=2)
    assert warnings.filters == before


@pytest.mark.parametrize("backend", ["sequential", "threading", "multiprocessing"])
def test_every_backend_gives_the_result_the_configuration_and_the_named_warning(backend):
    def work(size, rng):
        warn("Beyond the data.", "fitted_range", "Add runs.", "Add rows.")
        value, output = rng.random(), get_config()["transform_output"]
        return lambda: (value, output)

    with parallel_config(backend), config_context(transform_output="pandas"), collected() as held:
        results = run_chunks(work, 2, 1, random_state=0, n_jobs=2)
    serial = run_chunks(draw, 2, 1, random_state=0)
    assert [result() for result in results] == [(value[0], "pandas") for value in serial]
    assert {(w.diagnostic, command_text(w)) for w in held} == {
        ("fitted_range", "Beyond the data. Add rows.")
    }


@pytest.mark.parametrize("backend", ["sequential", "threading", "multiprocessing"])
def test_a_quiet_run_gives_no_warning(backend, recwarn):
    def work(size, rng):
        warn("Beyond the data.", "fitted_range")
        warnings.warn("overflow", RuntimeWarning, stacklevel=1)

    with parallel_config(backend):
        run_chunks(work, 2, 1, random_state=0, n_jobs=2, quiet=True)
    assert not [w for w in recwarn if w.category is not DeprecationWarning]  # of fork
