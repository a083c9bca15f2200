"""Which device a job is given."""

import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch

import torchvol as tv
from tests.stand_in_device import stand_in
from tests.support import NAMES, TYPICAL, beside, fitted, make, simulated, slow_if_a_variation
from torchvol.backtesting.schedule import Schedule
from torchvol.cli import main, setup
from torchvol.cli.study import Running
from torchvol.fitting import devices
from torchvol.fitting.devices import JobSize

pytestmark = pytest.mark.filterwarnings("ignore::torchvol.errors.EstimationWarning")


@pytest.fixture
def two_cores_and_a_gpu(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    with stand_in(fresh=True) as gpu:
        yield gpu


def rolling(model, series, days, **schedule):
    data = pd.DataFrame(np.broadcast_to(1.0, (days, series)))
    return setup.size_of_backtest(model, data, None, Schedule(1000, **schedule))


LARGE = JobSize(lanes=10**6, core_seconds=60, compiling_seconds=3)


@pytest.mark.parametrize(
    ("size", "chosen"),
    [
        (lambda: rolling(tv.GARCH(dist="t"), 20, 3000), "cpu"),
        (lambda: rolling(tv.GARCH(dist="t"), 500, 5000), "cuda"),
        (lambda: rolling(tv.GARCH(dist="t"), 500, 5000, refit_every=None), "cpu"),
        (lambda: rolling(tv.DCC(), 500, 5000), "cuda"),
        (lambda: rolling(tv.MSGARCH("klaassen", dist="t"), 20, 5000), "cuda"),
        (lambda: setup.size_of_fit(tv.GARCH(), pd.DataFrame(np.ones((1000, 5000))), None), "cpu"),
        (lambda: JobSize.of_chains(4, 10**6, 5000), "cpu"),
        (lambda: JobSize.of_chains(8000, 10_000, 1000), "cuda"),
    ],
)
def test_a_gpu_is_taken_only_for_a_wide_job_whose_time_repays_the_compiling(size, chosen, two_cores_and_a_gpu):
    assert setup.chosen_device(Running(), [size()]) == chosen
    assert bool(two_cores_and_a_gpu.launches) == (chosen == "cuda")


def test_many_cores_a_scheduler_or_the_users_word_keep_a_job_from_the_gpu(two_cores_and_a_gpu, monkeypatch, capsys):
    assert (
        setup.chosen_device(Running(device="cpu"), [LARGE])
        == setup.chosen_device(Running(scheduler="a"), [LARGE])
        == "cpu"
    )
    assert not capsys.readouterr().err
    assert setup.chosen_device(Running(), [LARGE]) == "cuda"
    assert "--device cpu" in capsys.readouterr().err
    monkeypatch.setattr(torch, "get_num_threads", lambda: 64)
    assert setup.chosen_device(Running(), [LARGE]) == "cpu"


def test_a_gpu_that_runs_no_kernel_is_passed_over_with_a_warning(two_cores_and_a_gpu):
    two_cores_and_a_gpu.fail("cuModuleLoadData", "CUDA_ERROR_INVALID_IMAGE")
    with pytest.warns(
        tv.EagerFallbackWarning, match="but the CPU does it, because NVIDIA's driver refused.*newer driver"
    ):
        assert devices.best_device([LARGE]) == "cpu"


def test_without_a_gpu_a_large_job_says_nothing(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with warnings.catch_warnings(action="error"):
        assert devices.best_device([LARGE]) == "cpu"


@pytest.mark.parametrize("schedule", [{}, {"step": 3, "refit_every": 4}, {"refit_every": None}])
def test_the_estimate_counts_the_fits_of_ragged_series(schedule):
    data = simulated("garch", 160, 3).copy()
    data.iloc[:25, 1] = data.iloc[:90, 2] = np.nan
    fits = tv.backtest(tv.Constant(), data, 100, **schedule).fits.query("status != 'too_short'")
    assert setup.size_of_backtest(tv.Constant(), data, 1, Schedule(100, **schedule)).lanes == len(fits)


def test_each_command_sizes_its_job_even_where_the_parameters_depend_on_the_data(tmp_path):
    yields = simulated("vasicek", 40)[0].set_axis(pd.date_range("2020", periods=40, freq="MS"))
    (100 * yields).set_axis(["3M", "1Y", "3Y", "10Y"], axis=1).to_csv(tmp_path / "yields.csv", index_label="date")
    given = [str(tmp_path / "yields.csv"), "-m", "vasicek:noise=diagonal", "--starts", "1"]
    with mock.patch.object(setup, "best_device", return_value="cpu") as best_device:
        assert main(["fit", *given, "--start", "kappa=0.3"]) == 0
        assert main(["backtest", *given, "--window", "35"]) == 0
    assert [call.args[0][0].lanes for call in best_device.call_args_list] == [1, 5]


def test_data_on_another_kind_of_device_are_computed_on_the_cpu():
    assert devices.choose_device(torch.ones(3, device="meta"), None) == torch.device("cpu")


@pytest.mark.parametrize("name", slow_if_a_variation(NAMES))
def test_no_tensor_is_made_without_a_device(name):
    model, data = make(name), simulated(name, 150)
    with torch.device("meta"):
        fit = fitted(model, data, starts=2)
        tables = [fit.loglik, fit.forecast(3)["variance"][:1], fit.simulate(2, 3), model.simulate(TYPICAL[name], 5)[0]]
        tables.append(
            tv.backtest(model, data, 140, refit_every=5, starts=2, **beside(model, data)).forecasts["realized"]
        )
        if name == "sv":
            tables.append(model.sample(data, 4, 0).forecast(2)["variance"])
    assert all(table.notna().to_numpy().all() for table in tables)


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a CUDA device")
def test_asking_for_a_missing_gpu_is_an_error():
    with pytest.raises(ValueError, match="0 CUDA devices"):
        tv.GARCH().fit(simulated("garch", 50), device="cuda")
