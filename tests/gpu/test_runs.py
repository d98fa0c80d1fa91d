"""`device=`, as a user meets it."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from sirf_hmc import Ensemble, InputError, ScanGeometry, SPECTProjector, resume, sample, write_scan
from sirf_hmc.cli import main
from sirf_hmc.geometry import Scan
from sirf_hmc.gpu import choice
from sirf_hmc.gpu.meeting import Meeting
from tests.gpu.cases import scanned
from tests.problems import flat_draws, matrix_run, quiet_sample

TINY = ScanGeometry.circular(2, 2, 4, 9.0, radius=45)
SHORT = {"chains": 3, "warmup": 0, "draws": 3, "steps": 1, "prior": "graded", "psf": "none", "mu": "none"}


def run(**options):
    return quiet_sample(scanned(SPECTProjector(TINY)), None, **SHORT | options)


@pytest.fixture
def offered(device, monkeypatch):
    """As if `auto` had found a GPU, and an image that is worth it."""
    monkeypatch.setattr(choice, "found_device", lambda asked: device)
    monkeypatch.setattr(choice, "FEWEST_VOXELS", 0)


def test_batched_chains_make_the_cpus_moves_and_either_one_resumes_the_other(tmp_path, monkeypatch):
    from sirf_hmc.gpu.energy import Energies

    sizes, call = [], Energies.__call__
    monkeypatch.setattr(Energies, "__call__", lambda own, x, wanted: sizes.append(len(x)) or call(own, x, wanted))
    wanted, quiet = flat_draws(run(device="cpu", draws=5)), {"progress": False, "warn": False, "report": False}
    assert not sizes
    run(device="cuda", output=tmp_path)
    assert sizes.count(3) > 2
    resume(tmp_path, draws=4, device="cpu", **quiet)
    found = resume(tmp_path, draws=5, device="cuda", **quiet)
    assert len(np.unique(wanted, axis=0)) > 10
    np.testing.assert_allclose(flat_draws(found), wanted, rtol=1e-3)
    assert 0 < found.summary()["gpu_seconds"] < found.summary()["chain_seconds"]


def test_the_command_takes_a_device_and_the_report_names_it(tmp_path, capsys):
    write_scan(tmp_path / "scan.hs", Scan(scanned(SPECTProjector(TINY)).counts, TINY))
    flags = "--mu none --psf none --support all --chains 1 --warmup 0 --draws 2 --steps 1 1 --device cuda"
    main(["sample", str(tmp_path / "scan.hs"), "-o", str(tmp_path / "run"), *flags.split()])
    assert "agrees with the CPU on a probe" in capsys.readouterr().err
    assert Ensemble(tmp_path / "run").draws_per_chain == 2
    assert "time on a GPU" in (tmp_path / "run/report.html").read_text()


@pytest.mark.usefixtures("offered")
@pytest.mark.parametrize(
    ("broken", "reason"),
    [
        (lambda out, back: out * (1 + 0.001 * (not back)), "the GPU's projection differs from the CPU's by 0.001"),
        (lambda out, back: out * (1 + 0.001 * back), "the GPU's back-projection differs"),
        (lambda out, back: out * torch.nan, "the GPU's projection differs from the CPU's by nan"),
        (lambda out, back: out.view(7), r"the GPU failed its probe \(RuntimeError"),
    ],
)
def test_a_gpu_that_fails_its_probe_is_not_used(broken, reason, monkeypatch, capsys):
    from sirf_hmc.gpu.linear import Columns

    times = Columns._times
    monkeypatch.setattr(Columns, "_times", lambda own, values, back: broken(times(own, values, back), back))
    with pytest.raises(InputError, match=reason):
        run(device="cuda")
    np.testing.assert_array_equal(flat_draws(run(progress=True)), flat_draws(run(device="cpu")))
    assert "The chains run on the CPU, as the GPU" in capsys.readouterr().err


@pytest.mark.usefixtures("offered")
def test_auto_takes_a_sound_gpu_and_else_says_why_not(capsys):
    assert run(draws=1, chains=1).summary()["gpu_seconds"] > 0
    assert not matrix_run(progress=True, draws=2).summary()["gpu_seconds"]
    assert "as only the built-in projectors have GPU kernels" in capsys.readouterr().err


def test_with_no_gpu_auto_says_so_and_cuda_is_refused_before_any_file_is_read(monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    run(progress=True)
    assert "The chains run on the CPU, as " in capsys.readouterr().err
    with pytest.raises(InputError, match="device='cuda' cannot be used, as .*PyTorch"):
        sample("absent.dcm", device="cuda")
    with pytest.raises(InputError, match="one of auto, cpu, cuda"):
        sample("absent.dcm", device="gpu")


def test_threads_that_meet_each_get_their_own_answer_and_all_hear_of_a_failure():
    batches, together = [], threading.Barrier(3)

    def answer(requests):
        batches.append(sorted(requests))
        return [1 / request for request in requests]

    def chain(requests):
        with meeting.attended():
            together.wait()
            return [meeting.ask(request) for request in requests]

    meeting = Meeting(answer)
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(chain, [[1], [2, 4], [5, 8, 10]])) == [[1], [0.5, 0.25], [0.2, 0.125, 0.1]]
        assert batches == [[1, 2, 5], [4, 8], [10]]
        assert all(
            isinstance(pool_run.exception(), ZeroDivisionError)
            for pool_run in [pool.submit(chain, [n]) for n in range(3)]
        )
