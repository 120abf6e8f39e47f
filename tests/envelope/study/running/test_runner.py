"""The runner, for any chooser of runs: on this machine, and on Dask's workers."""

import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from unittest.mock import Mock

import pytest
from joblib import parallel_config

from envelope.study.running._runner import Options, Question, Runner, Task

ROWS = [[1.0], [2.0], [3.0], [4.0]]


def answers(folder, solver, rows=ROWS, **options):
    task = Task(solver, ["P"], Question("margin").checked, {}, {})
    with Runner(folder, task, Options(**options)) as runner:
        return [run.answer for run in runner.run(rows)]


def soon(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_only_the_rows_that_a_folder_lacks_are_run(tmp_path):
    made = []

    def solver(loads, folder):
        made.append(loads["P"])
        return 10 * loads["P"]

    assert answers(tmp_path, solver, [[1.0], [2.0], [1.0]]) == [10, 20, 10]
    assert answers(tmp_path, solver, [[3.0], [2.0]]) == [30, 20]
    assert made == [1, 2, 3]


@pytest.fixture
def cluster():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=0,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        yield cluster


def on_a_worker(loads, folder):
    from distributed import get_worker

    get_worker()  # raises on the client
    return loads["P"]


def test_runs_wait_for_a_worker_that_comes_late_and_are_made_on_it(cluster, tmp_path, capsys):
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(answers, tmp_path, on_a_worker, scheduler=cluster.scheduler_address)
        soon(lambda: "Waiting for a Dask worker" in capsys.readouterr().err)
        assert not list(tmp_path.glob("runs/0*"))
        cluster.scale(1)
        assert waiting.result() == [1, 2, 3, 4]


def test_joblibs_dask_backend_with_one_worker_runs_nothing_on_the_client(cluster, tmp_path):
    cluster.scale(1)
    with cluster.get_client(), parallel_config("dask"):
        assert answers(tmp_path, on_a_worker) == [1, 2, 3, 4]


def hangs_at_first(loads, folder):
    if folder.name == "0002":
        soon((folder / "lost").exists)
        raise SystemExit  # as a process that dies, it leaves no record
    return loads["P"]


def test_the_run_of_a_worker_that_is_lost_is_made_by_the_next(cluster, tmp_path):
    cluster.scale(1)
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(answers, tmp_path, hangs_at_first, scheduler=cluster)
        soon((tmp_path / "runs" / "0002").exists)
        threading.Thread(target=cluster.scale, args=[0]).start()
        soon(lambda: not cluster.scheduler.workers)
        (tmp_path / "runs" / "0002" / "lost").touch()
        soon(lambda: not cluster.workers)
        cluster.scale(1)
        assert waiting.result() == [1, 2, 3, 4]
    assert [path.name for path in tmp_path.glob("runs/*-2")] == ["0002-2"]


def test_a_run_that_kills_each_worker_is_an_error_and_one_that_waited_is_not(tmp_path, monkeypatch):
    killed = pytest.importorskip("distributed").KilledWorker("run", None, 3)
    sent = []

    def submit(run):
        """Dask gives up on the second run, which began twice, and the third, which never did."""
        sent.append(future := Future())
        if len(sent) == 2:
            (tmp_path / "runs" / "0002-2").mkdir()
        if len(sent) in (2, 3):
            future.set_exception(killed)
        else:
            future.set_result(run())
        return future

    client = Mock(**{"get_executor.return_value.submit": submit})
    backend = Mock(return_value=[Mock(client=client)])
    monkeypatch.setattr("envelope.study.running._runner.get_active_backend", backend)
    assert answers(tmp_path, lambda loads, _: loads["P"]) == [1, None, 3, 4]
