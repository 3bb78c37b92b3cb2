import io

import numpy as np
import pytest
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
