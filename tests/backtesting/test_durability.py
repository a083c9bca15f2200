import errno
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import torchvol as tv
from tests.support import close
from torchvol.backtesting import schedule
from torchvol.backtesting.running import Checkpoints
from torchvol.jobs import job
from torchvol.storage import folders

# Windows has no SIGKILL. There SIGTERM ends a process just as suddenly, and a child can't be sent Ctrl-C.
KILL = getattr(signal, "SIGKILL", signal.SIGTERM)
MODELS = {"garch": tv.GARCH(), "gjr": tv.GJR()}
SCRIPT = """
import sys, time
import torchvol as tv
from torchvol.backtesting import schedule
from torchvol.jobs import job
schedule._MOST_FITS, run = 100, job.Job.run
job.Job.run = lambda *given: time.sleep(0.3) or run(*given)
data = tv.log_returns(tv.datasets.load("stocks").iloc[-1501:]).iloc[:800, :3]
tv.backtest({"garch": tv.GARCH(), "gjr": tv.GJR()}, data, 600, horizon=2, out=sys.argv[1])
"""


@pytest.fixture
def run(stocks, monkeypatch):
    monkeypatch.setattr(schedule, "_MOST_FITS", 100)
    return lambda **options: tv.backtest(MODELS, stocks.iloc[:800, :3], **{"window": 600, "horizon": 2} | options)


def assert_same(one, other):
    pd.testing.assert_frame_equal(one.forecasts, other.forecasts, check_exact=True)
    pd.testing.assert_frame_equal(one.fits, other.fits, check_exact=True)


@pytest.mark.slow
@pytest.mark.parametrize("how", [KILL] if sys.platform == "win32" else [KILL, signal.SIGINT])
def test_a_killed_run_resumes_to_the_unbroken_result(how, run, tmp_path, monkeypatch):
    with subprocess.Popen([sys.executable, "-c", SCRIPT, tmp_path], stderr=subprocess.DEVNULL) as process:
        while len(list(tmp_path.glob("chunks/*.npz"))) < 3 and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(how)
    with pytest.raises(ValueError, match="unfinished"):
        tv.load(tmp_path)
    kept = sorted(tmp_path.glob("chunks/*.npz"))
    kept[0].write_bytes(kept[0].read_bytes()[:100])
    done, original = [], job.Job.run
    monkeypatch.setattr(job.Job, "run", lambda *given: done.append(1) or original(*given))
    unbroken, total = run(), len(done)
    assert_same(run(out=tmp_path), unbroken)
    assert len(done) - total == total - (len(kept) - 1)
    assert_same(tv.load(tmp_path), unbroken)


def test_a_run_resumed_with_less_free_memory_repeats_nothing(run, tmp_path, monkeypatch):
    done, original, module = [], job.Job.run, sys.modules["torchvol.backtesting.running"]

    def counted(self, rows):
        if len(done) == 2 and module.chunk_multiplier(None, None) == 3:
            raise KeyboardInterrupt
        done.append(len(self.windows))
        return original(self, rows)

    monkeypatch.setattr(job.Job, "run", counted)
    monkeypatch.setattr(module, "chunk_multiplier", lambda client, device: 3)
    with pytest.raises(KeyboardInterrupt):
        run(out=tmp_path)
    monkeypatch.setattr(module, "chunk_multiplier", lambda client, device: 2)
    assert len(run(out=tmp_path).fits) == sum(done)


def test_a_folder_of_other_work_or_of_the_users_is_left_alone(run, stocks, tmp_path):
    (tmp_path / "notes.txt").write_text("mine", "utf-8")
    with pytest.raises(ValueError, match=r"already holds notes\.txt"):
        run(out=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]
    first = run(out=tmp_path / "out", step=50)
    with pytest.raises(ValueError, match="other options"):
        run(out=tmp_path / "out", step=40)
    with pytest.raises(ValueError, match="other data"):
        tv.backtest(MODELS, stocks.iloc[:800, :3] * 1.001, 600, 50, horizon=2, out=tmp_path / "out")
    assert_same(tv.load(tmp_path / "out"), first)


def test_a_full_disk_is_named_and_loses_nothing(run, tmp_path, monkeypatch):
    room, sync = iter(range(4)), os.fsync

    def fills_up(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "full")
        sync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fills_up)
        with pytest.raises(OSError, match=r"No space left.*intact"):
            run(out=tmp_path)
    assert len(list(tmp_path.glob("chunks/*"))) == 3
    assert_same(run(out=tmp_path), run())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_cluster_gives_the_same_results_even_if_a_worker_dies(run, stocks, tmp_path):
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        assert_same(run(client=client), run())
        close(tv.GARCH().fit(stocks, client=client).params, tv.GARCH().fit(stocks).params, 1e-9)
        victim, chunks_at_kill = next(iter(client.run(os.getpid).values())), []

        def kill_midway():
            deadline = time.monotonic() + 60
            while not (chunks := list(tmp_path.glob("chunks/*.npz"))) and time.monotonic() < deadline:
                time.sleep(0.002)
            os.kill(victim, KILL)
            chunks_at_kill.append(len(chunks))

        killer = threading.Thread(target=kill_midway)
        killer.start()
        survived = run(client=client, out=tmp_path)
        killer.join()
    assert 0 < chunks_at_kill[0] < 12
    assert_same(survived, run())
    assert np.isfinite(survived.forecasts["variance"]).all()


def test_a_second_run_is_told_that_the_folder_is_in_use(run, tmp_path, monkeypatch):
    monkeypatch.setattr(folders, "_WAIT_FOR_A_LOCK", 0.0)
    refusals, work = [], job.Job.run

    def with_a_rival(*given):
        monkeypatch.setattr(job.Job, "run", work)
        with ThreadPoolExecutor(1) as pool:
            refusals.append(pool.submit(run, out=tmp_path).exception())
        return work(*given)

    monkeypatch.setattr(job.Job, "run", with_a_rival)
    first = run(out=tmp_path)
    assert "another run is writing" in str(refusals[0])
    assert_same(run(out=tmp_path), first)


def test_a_checkpoint_with_any_byte_damaged_is_read_whole_or_not_at_all(tmp_path):
    checkpoints = Checkpoints(tmp_path)
    chunk = schedule.Schedule(5, 1, 1, False, 1).chunks(np.array([7]), np.array([5]), 1, 1, 1, 1)[0]
    results = job.Results({"remarks": np.ones(2, bool)}, {"mean": np.ones((2, 1)), "status": np.zeros((2, 1), int)})
    checkpoints.write("model", chunk, results)
    (path,) = tmp_path.glob("chunks/*.npz")
    whole = path.read_bytes()
    for at in range(len(whole)):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        if (found := checkpoints.read("model", chunk)) is not None:
            np.testing.assert_equal(tuple(found), tuple(results))
