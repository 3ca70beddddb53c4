"""What all plots have in common."""

import pytest

from alft.reporting import plotting


@pytest.mark.parametrize(("entries", "letters"), [(2, 5), (8, 45), (40, 45), (2, 200)])
def test_a_legend_fits_in_its_figure_and_leaves_the_panel_its_height(entries, letters):
    figure, ((axes,),) = plotting.panels(1, 1, (6.0, 3.0))
    for number in range(entries):
        axes.plot([0, 1], label=f"{number:0{letters}}")
    plotting.shared_legend(figure)
    figure.draw_without_rendering()
    (legend,) = figure.legends
    box = legend.get_window_extent().padded(-1)
    assert all(figure.bbox.contains(*corner) for corner in box.corners())
    assert axes.get_window_extent().height / figure.dpi > 2.4
