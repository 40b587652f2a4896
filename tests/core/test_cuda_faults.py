from pathlib import Path

import pytest
import torch

from ccm_torch import InputError, run_study
from ccm_torch.channels.chunks import _chunk
from ccm_torch.core import devices, linalg
from ccm_torch.core.devices import describe_devices, is_out_of_memory, resolve_devices
from ccm_torch.diagnostics.check import eigenvectors
from tests.support import CPU, rayleigh


def test_an_old_driver_leaves_the_cpu_working_and_is_named(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    _chunk.cache_clear()
    assert run_study(methods="type1", trials=2, rounds=1).summary
    assert "driver" in describe_devices([CPU], "auto")
    with pytest.raises(InputError, match="driver"):
        resolve_devices("cuda")


@pytest.mark.parametrize("working", [[], [1]])
def test_auto_passes_over_a_gpu_that_fails_a_small_product_and_says_why(monkeypatch, working):
    def ones(*shape, dtype, device, real=torch.ones):
        if device.index not in working:
            raise torch.AcceleratorError("CUDA error: no kernel image is available\nFor debugging")
        return real(*shape, dtype=dtype)

    monkeypatch.setattr(devices, "_faults", devices._faults.__wrapped__)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(devices, "usable_gpus", lambda: 2)
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda gpu: "card")
    monkeypatch.setattr(torch, "ones", ones)
    chosen = resolve_devices("auto")
    assert chosen == ([torch.device("cuda", 1)] if working else [CPU])
    said = describe_devices(chosen, "auto")
    assert "cuda:0 fails a small product: CUDA error: no kernel image" in said and "\n" not in said
    assert ("cuda:1 fails" in said) != bool(working)


def test_a_process_that_holds_no_gpu_leaves_the_trying_to_another(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: False)
    monkeypatch.setattr(devices.gpu_probe, "fault_of", lambda gpu: "tried here")
    Path("sitecustomize.py").write_text("print('a banner')")
    monkeypatch.setenv("PYTHONPATH", str(Path.cwd()))
    ((failed, fault),) = devices._faults(absent := torch.device("cuda", 99), CPU).items()
    assert failed == absent and "CUDA" in fault and "banner" not in fault


def test_an_interrupt_ends_every_probe(monkeypatch):
    started = []

    class Interrupted(devices.Popen):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options)
            started.append(self)

        def wait(self, timeout=None):
            if timeout:
                raise KeyboardInterrupt
            return super().wait()

    Path("hang.py").write_text("import time; time.sleep(60)")
    monkeypatch.setattr(devices.gpu_probe, "__file__", "hang.py")
    monkeypatch.setattr(devices, "Popen", Interrupted)
    with pytest.raises(KeyboardInterrupt):
        devices._faults_in_processes([CPU, CPU])
    assert len(started) == 2 and all(probe.wait() != 0 for probe in started)


@pytest.mark.parametrize("status", [0, 3])
def test_a_probe_that_ends_without_an_answer_is_a_fault(monkeypatch, status):
    Path("silent.py").write_text(f"raise SystemExit({status})")
    monkeypatch.setattr(devices.gpu_probe, "__file__", "silent.py")
    assert devices._faults_in_processes([CPU]) == ["the process died"]


def test_a_gpu_that_hangs_is_given_up(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: False)
    Path("hang.py").write_text("import time; time.sleep(60)")
    monkeypatch.setattr(devices.gpu_probe, "__file__", "hang.py")
    monkeypatch.setattr(devices, "PROBE_SECONDS", 0)
    assert "did not answer" in devices._faults(gpu := torch.device("cuda", 98))[gpu]


def test_every_form_of_running_out_of_memory_is_recognised():
    assert is_out_of_memory(torch.AcceleratorError("CUDA error: out of memory"))
    assert is_out_of_memory(RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling"))
    assert not is_out_of_memory(torch.AcceleratorError("CUDA error: illegal memory access"))


def test_eigh_never_gets_more_than_its_batch_limit(monkeypatch):
    roots, sizes, eigh = rayleigh(7, 4, 4), [], torch.linalg.eigh
    monkeypatch.setattr(linalg, "EIGH_BATCH", 3)
    monkeypatch.setattr(torch.linalg, "eigh", lambda part: sizes.append(len(part)) or eigh(part))
    torch.testing.assert_close(linalg.eigh(roots @ roots.mH)[0], eigh(roots @ roots.mH)[0])
    assert sizes == [3, 3, 1]


def test_a_gpu_never_gets_a_complex64_eigenproblem(monkeypatch):
    asked, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda part: asked.append(part.dtype) or eigh(part))
    values, vectors = linalg.eigh(torch.empty(2, 32, 32, dtype=torch.complex64, device="meta"))
    assert asked == [torch.complex128]
    assert (values.dtype, vectors.dtype) == (torch.float32, torch.complex64)


def test_the_check_sees_orthonormal_but_wrong_vectors_from_the_second_call_on(monkeypatch):
    assert all(finding.passed for finding in eigenvectors(CPU))
    calls, eigh = [], torch.linalg.eigh

    def faulty(part):
        calls.append(part.dtype)
        values, vectors = eigh(part)
        return values, vectors.conj() if calls.count(torch.complex64) == len(calls) > 1 else vectors

    monkeypatch.setattr(torch.linalg, "eigh", faulty)
    assert [finding.passed for finding in eigenvectors(CPU)] == [False, True]


def test_a_tall_polar_factor_needs_only_small_svds(monkeypatch):
    tall = (rayleigh(3, 64, 8) * torch.logspace(0, -9, 8)) @ rayleigh(3, 8, 8, seed=1)
    sides, svd = [], torch.linalg.svd
    left, _, right = svd(tall, full_matrices=False)
    monkeypatch.setattr(torch.linalg, "svd", lambda a, **k: sides.append(a.shape[1]) or svd(a, **k))
    assert (linalg.polar_factor(tall) - left @ right).abs().max() < 1e-5 and sides == [8]
