import shlex
import shutil

import pytest
import torch
from problems import counted, quiet, same

import photonsample as ps
from photonsample.backends.native import library


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """A machine that has built nothing yet."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "my cache"))
    library.attempt.cache_clear()
    yield tmp_path / "my cache"
    library.attempt.cache_clear()


def use_compiler(script, tmp_path, monkeypatch):
    (tmp_path / "my c++").write_text(f'{script}\nexec c++ "$@"\n')
    monkeypatch.setenv("CXX", shlex.join(["sh", str(tmp_path / "my c++")]))


def run(compile=True):
    return quiet(counted(), "tv", gradients=50, compile=compile)


def test_a_build_is_kept_and_changes_no_result(cache, tmp_path, monkeypatch):
    use_compiler('echo built >> "$0.log"', tmp_path, monkeypatch)
    cold = run()
    library.attempt.cache_clear()
    assert cold.details["compiled"]
    assert same(run(), cold)
    assert (tmp_path / "my c++.log").read_text() == "built\n"


def test_a_compiler_without_openmp_will_do(cache, tmp_path, monkeypatch):
    use_compiler('case " $* " in *" -fopenmp "*) exit 1;; esac', tmp_path, monkeypatch)
    assert run().details["compiled"]


@pytest.mark.parametrize("compiler", ["g++", "clang++"])
def test_each_compiler_handles_rows_that_are_not_aligned(compiler, cache, monkeypatch):
    if not shutil.which(compiler):
        pytest.skip(f"needs {compiler}")
    monkeypatch.setenv("CXX", compiler)
    likelihood = counted((5, 71), operator=ps.Blur([[0.2, 0.5, 0.3]], "reflect"))
    fast, eager = (quiet(likelihood, "log-tv", gradients=12, compile=c) for c in (True, False))
    assert fast.details["compiled"]
    torch.testing.assert_close(fast.mean, eager.mean, rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    ("compiler", "cause"),
    [("absent-c++", "no C.. compiler called absent"), ("c++ --nonsense", "failed with.*nonsense")],
)
def test_with_no_working_compiler_a_run_warns_and_is_eager(compiler, cause, cache, monkeypatch):
    monkeypatch.setenv("CXX", compiler)
    with pytest.warns(UserWarning, match=f"Could not compile.*{cause}"):
        result = run()
    assert same(result, run(compile=False))
    assert not any(path.is_file() for path in cache.rglob("*"))


def test_a_cache_that_cannot_be_written_is_done_without(cache):
    cache.write_text("a file in the folder's place")
    assert run().details["compiled"]
    assert cache.read_text() == "a file in the folder's place"


def test_a_build_that_does_not_load_is_replaced(cache, tmp_path, monkeypatch):
    library.load()
    (built,) = cache.rglob("*.so")
    damaged = tmp_path / "other" / "photonsample" / built.name
    damaged.parent.mkdir(parents=True)
    damaged.write_text("damaged")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "other"))
    library.attempt.cache_clear()
    assert run().details["compiled"]
    assert damaged.stat().st_size == built.stat().st_size


@pytest.mark.parametrize("x", [torch.ones(4, 4).T[1:], torch.ones(4).double()])
def test_a_tensor_that_a_kernel_would_misread_is_refused(x):
    with pytest.raises(TypeError, match="contiguous CPU"):
        library.bind("image", x, torch.ones(16), x.numel(), False, 1.0)
