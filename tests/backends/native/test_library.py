import os
import subprocess
import sys

import pytest
import torch
from llvmlite import binding
from problems import counted, gaussian, quiet, same

import photonsample as ps
from photonsample.backends.native import library
from photonsample.backends.native.kernels import likelihood as kernels


@pytest.fixture
def fresh():
    """A process that has compiled nothing yet."""
    library.compiled.cache_clear()
    yield
    library.compiled.cache_clear()


def run(compile=True, prior="smooth-log-tv"):
    psf = torch.rand(30, 25, generator=torch.Generator().manual_seed(0))
    blur = ps.Blur(psf / psf.sum(), "reflect") @ gaussian(0.5)
    return quiet(counted((19, 71), operator=blur), prior, gradients=12, compile=compile)


def test_it_needs_no_compiler_and_leaves_no_files(tmp_path):
    code = "import photonsample as ps\nr = ps.reconstruct(ps.Poisson([[1, 2], [0, 3]]), 'tv')\n"
    bare = os.environ | {"PATH": "", "HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
    command = [sys.executable, "-c", code + "assert r.details['compiled']"]
    subprocess.run(command, env=bare, check=True, capture_output=True)
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif("x86" not in binding.get_process_triple(), reason="names x86 processors")
@pytest.mark.parametrize("processor", ["x86-64", "haswell"])
def test_shorter_vectors_give_the_same(processor, fresh, monkeypatch):
    if processor == "haswell" and "+avx2" not in library.target()[1]:
        pytest.skip("needs AVX2")
    monkeypatch.setattr(library, "target", lambda: (processor, ""))
    torch.testing.assert_close(run().mean, run(compile=False).mean, rtol=1e-3, atol=0)


@pytest.mark.parametrize("triple", ["arm64-apple-darwin", "x86_64-pc-windows-msvc"])
def test_the_kernels_are_valid_for_other_systems(triple, fresh, monkeypatch):
    texts, written = [], library._written
    monkeypatch.setattr(library, "_written", lambda *a: texts.append(written(*a)) or texts[-1])
    run()
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    try:
        machine = binding.Target.from_triple(triple).create_target_machine(opt=0)
    except RuntimeError:
        pytest.skip(f"this llvmlite cannot compile for {triple}")
    assert len(texts) > 8
    assert all(machine.emit_object(binding.parse_assembly(text)) for text in texts)


def test_the_number_of_threads_changes_no_bit(monkeypatch):
    alone = run()
    monkeypatch.setattr(library, "threads", lambda work: 3)
    assert same(run(), alone)


def test_where_no_code_can_be_made_a_run_warns_and_is_eager(fresh, monkeypatch):
    def refuse(*args):
        raise OSError("no executable memory")

    monkeypatch.setattr(binding, "create_mcjit_compiler", refuse)
    with pytest.warns(UserWarning, match=r"Could not compile.*executable memory"):
        result = run()
    assert same(result, run(False))


@pytest.mark.parametrize("x", [torch.ones(4, 4).T[1:], torch.ones(4).double()])
def test_a_tensor_that_a_kernel_would_misread_is_refused(x):
    with pytest.raises(TypeError, match="contiguous CPU"):
        library.bind(kernels.image, x.numel(), x, torch.ones(16), 1.0, power=2)
