"""Dask clusters on loopback, and forked processes."""

import logging
import os
import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import pytest
import torch
from distributed import Client, LocalCluster

import torchvol as tv
from tests.support import close, simulated
from torchvol.backtesting import schedule
from torchvol.cli import main
from torchvol.core import Values
from torchvol.fitting import cluster as on_cluster
from torchvol.fitting.cluster import run_tasks

LOCAL = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    "silence_logs": logging.CRITICAL,
    "processes": False,
    "protocol": "tcp",
}
# The workers are threads of this process, so tasks find one another here.
MEETINGS = {}


def meet(rows):
    return MEETINGS["barrier"].wait(60)


def run_together(count, client):
    """Ends only if all the tasks run at the same time."""
    MEETINGS["barrier"] = threading.Barrier(count)
    tasks = ((number, meet, Values(y=torch.ones(2, 2))) for number in range(count))
    return sorted(place for _, place in run_tasks(tasks, client, torch.device("cpu")))


@pytest.mark.slow
def test_every_thread_of_a_worker_gets_a_task(stocks):
    with LocalCluster(n_workers=1, threads_per_worker=8, **LOCAL) as cluster, Client(cluster) as client:
        assert run_together(8, client) == list(range(8))
        model, parts = tv.GJR(dist="ged", ar=2), []
        submit = client.submit
        client.submit = lambda *given, **options: parts.append(1) or submit(*given, **options)
        close(model.fit(stocks, client=client).loglik, model.fit(stocks).loglik, 1e-9)
    assert len(parts) >= 8


def wait_until(holds):
    deadline = time.monotonic() + 60
    while not holds() and time.monotonic() < deadline:
        time.sleep(0.005)


def test_waiting_for_workers_is_said_and_late_ones_are_used(recwarn):
    def is_said():
        return any("no workers; waiting" in str(warning.message) for warning in recwarn)

    with LocalCluster(n_workers=0, threads_per_worker=1, **LOCAL) as cluster, Client(cluster) as client:

        def grow():
            wait_until(is_said)
            cluster.scale(1)
            wait_until(lambda: MEETINGS["barrier"].n_waiting)
            cluster.scale(3)

        grower = threading.Thread(target=grow)
        grower.start()
        assert run_together(3, client) == [0, 1, 2]
        grower.join()
    assert is_said()


class NotCompiled(tv.VolatilityModel):
    def variance_parameters(self):
        return [tv.Parameter("omega", start=0.1, lower=1e-8, power=2)]

    def recursion(self, e, h, p):
        return p.omega + 0.1 * torch.special.i0e(e) + 0.8 * h


@pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")
def test_a_workers_warning_points_at_the_caller_and_its_error_passes_through():
    with LocalCluster(n_workers=1, threads_per_worker=1, **LOCAL) as cluster, Client(cluster) as client:
        data, options = simulated("garch", 20, 2), {"client": client, "starts": 1, "max_iterations": 1}
        with pytest.warns(tv.EagerFallbackWarning) as said:
            NotCompiled().fit(data, **options)
        assert {w.filename for w in said if w.category is tv.EagerFallbackWarning} == {__file__}
        with pytest.raises(ValueError, match="can't be compiled"):
            NotCompiled().fit(data, backend="compiled", **options)


SCHEDULER = """
import time
from distributed import LocalCluster
cluster = LocalCluster(n_workers=1, threads_per_worker=1, **{options})
print(cluster.scheduler_address, flush=True)
time.sleep(300)
"""


@pytest.mark.slow
def test_a_lost_scheduler_is_one_line_and_the_run_goes_on_without_it(stocks, tmp_path, monkeypatch, capfd):
    monkeypatch.setattr(schedule, "_MOST_FITS", 50)
    stocks.iloc[:900, :6].to_csv(tmp_path / "returns.csv")
    out, script = tmp_path / "out", SCHEDULER.format(options=LOCAL)
    call = ["backtest", str(tmp_path / "returns.csv"), "--input", "returns", "-m", "garch", "--window", "600"]
    call += ["--out", str(out)]
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as remote:

        def kill_midway():
            wait_until(lambda: len(list(out.rglob("*.npz"))) >= 2)
            remote.kill()

        address, killer = remote.stdout.readline().decode().strip(), threading.Thread(target=kill_midway)
        killer.start()
        status = main([*call, "--scheduler", address])
        killer.join()
    lines = [line for line in capfd.readouterr().err.splitlines() if not line.startswith("read:")]
    assert status == 2
    assert len(lines) == 1, lines
    assert lines[0].startswith("error: the Dask scheduler was lost. With --out")
    assert len(list(out.rglob("*.npz"))) >= 2
    assert main(call) == 0


FORK = """
import multiprocessing, sys
import numpy as np, torchvol as tv
y = np.random.default_rng(0).standard_normal((1000, 16))
before = tv.Constant().fit(y).loglik
child = multiprocessing.get_context("fork").Process(target=lambda: tv.Constant().fit(y), daemon=True)
child.start()
child.join(60)
sys.exit(child.exitcode != 0 or not tv.Constant().fit(y).loglik.equals(before))
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_child_forked_after_a_fit_can_fit():
    environment = os.environ | {"OMP_NUM_THREADS": "2"}
    assert subprocess.run([sys.executable, "-W", "ignore", "-c", FORK], env=environment, check=False).returncode == 0


def test_a_device_is_checked_with_a_client_too(stocks):
    with LocalCluster(n_workers=1, threads_per_worker=1, **LOCAL) as cluster, Client(cluster) as client:
        with pytest.raises(ValueError, match="device must be"):
            tv.GARCH().fit(stocks, device="mps", client=client)
        with pytest.raises(ValueError, match=r"device='cuda:99' was asked for, but the worker"):
            tv.backtest(tv.GARCH(), stocks, 1000, device="cuda:99", client=client)


@pytest.mark.parametrize(
    ("views", "device", "chosen"),
    [
        ([("a", ""), ("a", ""), ("b", "")], "cuda", [0, 1, 0]),
        ([("a", "0,1"), ("a", "1,0")], "cuda", [0, 0]),
        ([("a", ""), ("a", "")], "cuda:1", [1, 1]),
    ],
)
def test_workers_share_out_their_gpus_and_size_the_chunks(views, device, chosen, monkeypatch):
    """The second case is how dask-cuda starts its workers: each sees its own GPU first."""
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: ((16 << 30) >> device.index,) * 2)

    def run(function, *arguments, **_):
        if not arguments:
            return dict(enumerate(views))
        return {address: function(*arguments, SimpleNamespace(address=address)) for address in range(len(views))}

    client = SimpleNamespace(run=run, nthreads=lambda: dict.fromkeys(range(len(views)), 1))
    ranks = on_cluster._gpu_ranks(client)
    assert [on_cluster._own_device(torch.device(device), ranks, address).index for address in ranks] == chosen
    assert on_cluster.chunk_multiplier(client, torch.device(device)) == 8 >> max(chosen)
