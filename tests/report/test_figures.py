"""Figures stay legible under the user's matplotlib settings, and never mix units on an axis."""

import itertools

import matplotlib
import matplotlib.style
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.text import Text

import surrofuse as sf
from tests.combinations.study import censored
from tests.helpers import frames, make_design, make_model


@pytest.fixture(scope="module")
def plots():
    fit = censored().fit()
    return [
        fit.subgroups("sex").plot,
        fit.curve([2, 4]).plot,
        sf.compare(fit).plot,
        fit.plot_balance,
        fit.plot_overlap,
    ]


def test_no_text_is_left_for_tex_to_misread(plots):
    with matplotlib.rc_context({"text.usetex": True}):
        for plot in plots:
            figure = Figure()
            plot(ax=figure.subplots())
            texts = [text for text in figure.findobj(Text) if text.get_text()]
            assert texts
            assert not any(text.get_usetex() for text in texts)


def test_nothing_is_drawn_in_black_on_a_dark_style(plots):
    with matplotlib.style.context("dark_background"):
        for plot in plots:
            figure = Figure()
            plot(ax=figure.subplots())
            for ax in figure.axes:
                colours = [line.get_color() for line in ax.lines]
                colours += [patch.get_edgecolor() for patch in ax.patches]
                assert all(to_rgb(colour) != (0, 0, 0) for colour in colours)


def test_the_ticks_of_a_narrow_balance_plot_do_not_overlap():
    rct, obs = frames()
    design = make_design(rct, obs, labels={"x1": "HDL cholesterol at 1 year (mg/dL)"})
    ax = make_model("tmle", design).fit().plot_balance()
    ax.set_xlim(-0.11, 0.11)
    ax.figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))


def test_a_comparison_has_a_panel_for_each_unit():
    design = make_design(*frames())
    fits = [
        sf.TMLE(design, outcome=f"{outcome} ~ x1 + s", propensity=0.5).fit()
        for outcome in ("y", "I(y > 0)", "I(y > 1)")
    ]
    ax = sf.compare(*fits, {("Earlier", "y"): (1.0, 0.5)}).plot()
    drawn = [
        np.concatenate([bars.lines[0].get_xdata() for bars in panel.containers]).tolist()
        for panel in ax.figure.axes
    ]
    effects = [fit.params["ate"] for fit in fits]
    assert drawn == [[effects[0], 1.0], effects[1:]]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["TMLE", "Earlier"]


@pytest.mark.parametrize("is_inset", [False, True])
def test_panels_divide_axes_that_are_not_part_of_a_grid(is_inset):
    figure = Figure()
    bounds = (0.2, 0.1, 0.6, 0.7)
    ax = figure.add_axes((0, 0, 1, 1)).inset_axes(bounds) if is_inset else figure.add_axes(bounds)
    effects = {("Earlier", "weight"): (1.0, 0.5), ("Earlier", "height"): (3.0, 1.0)}
    assert sf.compare(effects).plot(ax=ax) is ax
    figure.draw_without_rendering()
    top = ax.get_position()
    bottom = figure.axes[-1].get_position()
    assert bottom.y1 < top.y0
    assert [top.x0, bottom.y0, bottom.x1, top.y1] == pytest.approx([0.2, 0.1, 0.8, 0.8])
