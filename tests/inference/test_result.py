import numpy as np
import pytest
from problems import DATA, counted, quiet, same

import photonsample as ps


@pytest.fixture(scope="module")
def result():
    track = {"a/b": lambda x: x[0], "a": lambda x: x.max(), "é $x$": lambda x: 1.0}
    return quiet(counted(), "tv", gradients=60, samples=2, analyse=True, track=track)


def test_save_and_load_keep_everything_in_plain_arrays(result, tmp_path):
    result.save(tmp_path / "result")
    assert same(ps.Result.load(tmp_path / "result"), result)
    with np.load(tmp_path / "result", allow_pickle=False) as file:
        arrays = dict(file)
    assert arrays["format_version"] == 3
    np.testing.assert_array_equal(arrays["mean"], result.mean)
    np.testing.assert_array_equal(arrays["std"], result.std)


def test_a_file_is_replaced_only_on_request(result, tmp_path):
    path = tmp_path / "r.npz"
    path.write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        result.save(path)
    assert path.read_text() == "mine"
    result.save(path, overwrite=True)
    assert ps.Result.load(path).gradients == 60


def test_bad_files_are_named(result, tmp_path):
    path = tmp_path / "r.npz"
    result.save(path)
    with np.load(path) as file:
        arrays = dict(file)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(ValueError, match="not a whole photonsample result"):
        ps.Result.load(path)
    np.savez(path, **arrays | {"format_version": 99})
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        ps.Result.load(path)
    np.savez(path, **arrays | {"mean": np.array([{}], dtype=object)})
    with pytest.raises(ValueError, match="allow_pickle"):
        ps.Result.load(path)


def test_a_version_1_result_opens_whole():
    old = ps.Result.load(DATA / "result-v1.npz")
    low, high = old.interval(0.9)
    assert ((low < old.mean) & (old.mean < high)).all()
    assert (old.gradients, old.seed, old.samples.shape) == (1200, 0, (2, 8, 8))
    assert list(old.details["scores"]) == ["sqrt-tv", "tv", "log-tv"]
    assert old.estimate("flux").mean == pytest.approx(old.mean.sum().item(), rel=1e-4)


def test_a_version_2_result_gives_its_table():
    (row,) = ps.Regions(np.pad(np.ones((2, 2)), 3)).table(ps.Result.load(DATA / "result-v2.npz"))
    assert row["flux"] == pytest.approx((np.arange(64).reshape(8, 8) % 7 + 1)[3:5, 3:5].sum())


def test_bad_questions(result):
    with pytest.raises(ValueError, match="between 0 and 1"):
        result.interval(90)
    with pytest.raises(ValueError, match="flux, a/b"):
        result.estimate("core")
    with pytest.raises(ValueError, match="samples=200"):
        quiet(counted(), "tv", gradients=20).estimate(sum)


def test_old_results_name_their_method_and_axes():
    first, frames = (ps.Result.load(DATA / f"result-{name}.npz") for name in ("v1", "v2-frames"))
    assert (first.method, first.axes) == ("kinetic", "yx")
    assert (frames.method, frames.axes) == ("unrolled", "byx")
