"""Simulations on a Dask cluster, which the tests start on loopback, equal the serial ones."""

import threading
import time
import warnings
from contextlib import suppress

import pandas as pd
import pytest
from joblib import parallel_config
from scipy import stats

from envelope import AssumptionWarning, plan_tests, simulate_certification, simulate_redesign
from surrogates.base._parallel import run_chunks
from surrogates.base._warnings import warn

distributed = pytest.importorskip("distributed", reason="install safety-envelope[dask]")

ERROR = stats.uniform(-0.1, 0.2)


@pytest.fixture(scope="module")
def client():
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    client = distributed.Client(cluster)
    yield client
    for part in (client, cluster):
        with suppress(TimeoutError):  # On a busy machine, one that lost a worker may never close.
            part.close(timeout=30)


def certification():
    strength, load = stats.weibull_min(20, scale=100), stats.gumbel_r(1, 0.1)
    return simulate_certification(
        strength, load, ERROR, safety_factor=1.5, n_coupons=10, n_fleets=1024, random_state=1
    ).fleets


def counts():
    return plan_tests(
        [10], [1, 2], coupon_cv=0.07, element_cv=0.03, error_bound=0.1, n_campaigns=3000,
        random_state=1,
    )  # fmt: skip


def redesign(response=lambda x: x[:, 0] / x[:, 1]):
    return simulate_redesign(
        response, {"load": stats.norm(100, 10), "area": 1.0}, 135.0, design="area",
        bounds=(0.7, 1.4), mass=float, model_error=ERROR, measurement_error=stats.norm(0, 0.01),
        accept=(0.95, 1.05), n_outcomes=512, n_samples=2048, random_state=1,
    ).outcomes  # fmt: skip


def tasks_done(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.mark.parametrize("simulate", [certification, counts, redesign])
def test_a_cluster_gives_exactly_the_serial_result(client, simulate):
    before = tasks_done(client)
    with parallel_config("dask"):
        found = simulate()
    assert tasks_done(client) > before
    pd.testing.assert_frame_equal(found, simulate(), check_exact=True)


def test_the_workers_warnings_arrive_once_each(client):
    def doubtful(size, rng):
        warn("beyond the data", "fitted_range")
        warnings.warn("overflow", RuntimeWarning, stacklevel=1)

    with parallel_config("dask"), pytest.warns(Warning, match=r"beyond|overflow") as caught:
        run_chunks(doubtful, 4, 1, random_state=0)
    categories = [w.category for w in caught if str(w.message) in ("beyond the data", "overflow")]
    assert categories == [AssumptionWarning, RuntimeWarning]


def test_a_worker_that_is_stopped_midway_changes_nothing(client, tmp_path):
    stalled = tmp_path / "stalled"
    victim = min(client.nthreads())

    def response(x):
        """Hang on the victim, so that it is stopped while it holds an unfinished chunk."""
        if len(x) > 1000 and distributed.get_worker().address == victim:
            stalled.touch()
            time.sleep(300)
        return x[:, 0] / x[:, 1]

    def stop_victim():
        deadline = time.monotonic() + 120
        while not stalled.exists() and time.monotonic() < deadline:
            time.sleep(0.05)
        (nanny,) = [n for n in client.cluster.workers.values() if n.worker_address == victim]
        client.sync(nanny.close, timeout=1)

    stopper = threading.Thread(target=stop_victim)
    stopper.start()
    with parallel_config("dask"):
        found = redesign(response)
    stopper.join()
    assert stalled.exists()
    assert victim not in client.nthreads()
    pd.testing.assert_frame_equal(found, redesign(), check_exact=True)
