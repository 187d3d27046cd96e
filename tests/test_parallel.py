"""Results depend neither on the workers nor on what happens to them."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace

import numba
import numpy as np
import pytest

import qec_insitu as qi
from qec_insitu import parallel
from tests.devices import generated

DEVICE = qi.BitFlip(omega=1, gamma=0.01)


def counted(workers):
    return qi.sample("repetition:3", DEVICE, tau=0.7, shots=10**7, counts=True, seed=1, workers=workers).to_dict()


def everything(workers):
    run = qi.sample_circuit(generated(3, 3, 0.01), shots=300_000, seed=1, workers=workers)
    return (
        counted(workers),
        qi.learn(run, drift=True, workers=workers).dem,
        [row["errors"] for row in qi.bench(run[:100_000], workers=workers).results],
        qi.control("budget", runs=3, rounds=300, seed=1, workers=workers).to_dict(),
    )


@pytest.fixture(scope="module")
def alone():
    return everything(1)


def test_local_workers(alone):
    assert everything(3) == alone
    with ThreadPoolExecutor(1) as executor:
        assert everything(executor) == alone


def test_workers_start_afresh_beside_another_thread(alone):
    with ThreadPoolExecutor(1) as other:
        other.submit(int).result()
        inherits = "'tests.devices' in __import__('sys').modules"
        assert list(parallel.run(eval, [(inherits,)], 2)) == [False]
        assert counted(workers=2) == alone[0]


def test_a_real_dask_cluster_even_when_a_worker_is_killed(alone, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address = f"tcp://127.0.0.1:{port}"
    options = {"tau": 0.7, "shots": 10**9, "counts": True, "seed": 2}
    with ExitStack() as stack:

        def start(*arguments):
            command = [
                sys.executable,
                "-m",
                "dask",
                *arguments,
                "--host=127.0.0.1",
                "--no-dashboard",
                "--dashboard-address=127.0.0.1:0",
            ]
            process = stack.enter_context(subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
            return process

        scheduler = start("scheduler", f"--port={port}")
        victim, _ = (start("worker", address, "--nthreads=1", "--no-nanny") for _ in range(2))
        executor = stack.enter_context(qi.cluster(address))
        client = executor._client
        client.wait_for_workers(2, timeout=120)
        assert everything(executor) == alone
        qi.sample_circuit(generated(3, 3, 0.01), shots=300_000, seed=1, out=tmp_path / "run")
        assert qi.learn(tmp_path / "run", drift=True, workers=executor).dem == alone[1]

        def kill_midway():
            while not all(client.processing().values()):
                time.sleep(0.01)
            victim.kill()

        killer = threading.Thread(target=kill_midway, daemon=True)
        killer.start()
        survived = qi.sample("repetition:3", DEVICE, workers=executor, **options)
        killer.join(timeout=1)
        assert victim.wait(timeout=10) == -signal.SIGKILL

        threading.Timer(1, scheduler.kill).start()
        with pytest.raises(qi.InsituError, match="connection to the Dask scheduler was lost"):
            qi.sample("repetition:3", DEVICE, tau=0.7, shots=10**13, counts=True, workers=executor)
    assert survived.equals(qi.sample("repetition:3", DEVICE, **options))


def test_work_that_a_lost_scheduler_never_answers_is_not_waited_for():
    class Deaf(Executor):
        _client = SimpleNamespace(status="running")

        def submit(self, function, *arguments):
            threading.Timer(0.05, setattr, (self._client, "status", "connecting")).start()
            return Future()

    with pytest.raises(qi.InsituError, match="connection to the Dask scheduler was lost"):
        list(parallel.run(abs, [(1,)], Deaf()))


def test_a_dead_local_worker_is_replaced_or_reported(tmp_path):
    once = f"test -e {tmp_path}/died || {{ touch {tmp_path}/died; kill -9 $PPID; }}; echo 2"
    with pytest.warns(qi.InsituWarning, match="worker died"):
        assert list(parallel.run(subprocess.getoutput, [("echo 1",), (once,), ("echo 3",)], 2)) == ["1", "2", "3"]
    with pytest.warns(qi.InsituWarning), pytest.raises(qi.InsituError, match="keep dying"):
        list(parallel.run(os._exit, [(1,)], 2))


def test_windows_gets_no_more_processes_than_it_allows(monkeypatch):
    monkeypatch.setattr(parallel, "sys", SimpleNamespace(platform="win32"))
    with parallel._processes(128) as pool:
        assert pool._max_workers == 61


@numba.njit(nogil=True)
def slow_arrays(steps):
    value = 0.5
    for _ in range(steps):
        value = np.cos(value)
    return np.full(1, value), np.zeros(1)


def test_ctrl_c_within_a_kernel_is_still_an_interrupt():
    slow_arrays(1)
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, 0.05)
    try:
        with pytest.raises(KeyboardInterrupt):
            list(parallel.run(slow_arrays, [(10**7,)] * 100, workers=1))
    finally:
        signal.signal(signal.SIGALRM, before)
