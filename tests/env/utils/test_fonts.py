"""Names in scripts that Matplotlib's own font lacks."""

import io
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from fontTools.subset import Subsetter
from fontTools.ttLib import TTFont
from matplotlib import font_manager
from matplotlib.figure import Figure

from memg_env import MicrogridEnv
from memg_env.utils import fonts
from memg_experiments.utils.output import as_png
from plants import shop

# Letters that no standard assigns, so that no installed font has them.
ONE, OTHER = "\U0003f000", "\U0003f001"


@pytest.fixture
def new_font(tmp_path, monkeypatch):
    """It is installed after Matplotlib has listed the fonts, and draws the letters as X and O."""
    font = TTFont(Path(matplotlib.get_data_path(), "fonts/ttf/DejaVuSans.ttf"))
    for table in font["cmap"].tables:
        if table.format == 12:
            table.cmap |= {ord(ONE): "X", ord(OTHER): "O"}
    subsetter = Subsetter()
    subsetter.populate(text=ONE + OTHER)
    subsetter.subset(font)
    for record in font["name"].names:
        record.string = "Noto Sans CJK JP"
    font.save(tmp_path / "made-up.ttf")
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [str(tmp_path / "made-up.ttf")])
    monkeypatch.setattr(font_manager.fontManager, "ttflist", list(font_manager.fontManager.ttflist))
    fonts._installed_fallbacks.cache_clear()
    yield
    fonts._installed_fallbacks.cache_clear()


def bar_chart(name):
    figure = Figure((2, 1))
    figure.subplots().bar([name], [1])
    figure.subplots_adjust(bottom=0.4)
    return np.asarray(matplotlib.image.imread(io.BytesIO(as_png(figure))))


def rendered(name):
    env = MicrogridEnv(shop(fields={"name": name}), render_mode="rgb_array")
    env.reset()
    return env.render()


@pytest.mark.parametrize("draw", [bar_chart, rendered])
def test_a_picture_takes_missing_letters_from_an_installed_font(draw, new_font):
    assert (draw(ONE) != draw(OTHER)).any()  # two boxes would be alike


@pytest.mark.parametrize("draw", [bar_chart, rendered])
def test_a_letter_that_no_font_has_is_drawn_without_a_warning(draw, recwarn, caplog):
    draw("\U0003f002")
    assert ([w for w in recwarn if "Glyph" in str(w.message)], caplog.messages) == ([], [])
