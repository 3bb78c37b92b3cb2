import io

import numpy as np
import pytest
from astropy.wcs import WCS
from operator_examples import EXAMPLES, SHAPE
from problems import counted, quiet, scene

import photonsample as ps


def drawn(figure):
    figure.savefig(io.BytesIO())
    return {axes.get_title(): axes for axes in figure.axes}


def test_the_summary_shows_the_results_own_numbers():
    likelihood = counted()
    result = quiet(likelihood, "tv", gradients=40)
    panels = drawn(ps.plot_summary(result, likelihood, scene(), title=r"$\not maths{$"))
    expected = [scene(), likelihood.counts, result.mean, result.std]
    assert list(panels) == ["Truth", "Counts", "Posterior mean", "Posterior std"]
    for axes, image in zip(panels.values(), expected, strict=True):
        np.testing.assert_array_equal(axes.images[0].get_array(), image)


@pytest.mark.filterwarnings("ignore:The data holds no photons")
@pytest.mark.parametrize(
    "likelihood",
    [
        ps.Poisson(np.zeros((6, 6))),
        ps.Geometric(np.arange(9).reshape(1, 9)),
        ps.Poisson(
            ps.Poisson.simulate(scene(SHAPE), EXAMPLES["Matrix"][0], seed=0), EXAMPLES["Matrix"][0]
        ),
    ],
)
def test_odd_data_can_be_drawn(likelihood):
    assert len(drawn(ps.plot_summary(quiet(likelihood, gradients=40), likelihood))) == 4


def test_the_papers_analyses_of_two_samplers():
    likelihood, label = counted(operator=ps.Blur([[0.5, 0.5]])), r"_$\b{$"
    options = {"gradients": 400, "analyse": True, "truth": scene()}
    results = {label: quiet(likelihood, ps.TV(2.0), **options)}
    results["R-SKROCK"] = quiet(likelihood, ps.TV(2.0), "skrock", **options)
    figures = {name: drawn(figure) for name, figure in ps.plot_analysis(results).items()}
    assert len(figures["std"]) == 10
    assert "Slowest Fourier component" in figures["autocorrelation"]
    curve = figures["nrmse"][""].lines[0].get_xydata()
    np.testing.assert_array_equal(curve, results[label].analysis["nrmse"])
    with pytest.raises(ValueError, match="analyse=True"):
        ps.plot_analysis(quiet(likelihood, gradients=20))


def test_a_star_and_its_sky_share_one_stretch_that_clips_neither():
    truth = np.full((32, 32), 0.05)
    truth[9, 9] = 2e4
    likelihood = ps.Poisson(ps.Poisson.simulate(truth, seed=0))
    result = quiet(likelihood, "log-tv")
    figure = ps.plot_summary(
        result, likelihood, wcs=WCS({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"})
    )
    assert figure._repr_png_().startswith(b"\x89PNG")
    for axes, shown in zip(figure.axes, (result.mean, result.mean, result.std), strict=False):
        norm, labels = axes.images[0].norm, axes.child_axes[0].get_xticklabels()
        assert (norm.vmax, hasattr(axes, "coords")) == (shown.max(), True)
        assert norm(1.0) > 0.15
        boxes = [label.get_window_extent() for label in labels]
        assert len(boxes) > 2
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_a_volume_shows_three_sections_through_its_brightest_part():
    truth = np.full((6, 10, 12), 0.5)
    truth[1:4, 6:9, 2:5] = 100
    likelihood = ps.Poisson(ps.Poisson.simulate(truth, seed=0))
    result = quiet(likelihood, "sqrt-tv", gradients=40)
    sections = [
        axes.images[0].get_array() for axes in ps.plot_summary(result, likelihood).axes[3:6]
    ]
    for found, wanted in zip(
        sections, [result.mean[2], result.mean[:, 7], result.mean[..., 3]], strict=True
    ):
        np.testing.assert_array_equal(found, wanted)
