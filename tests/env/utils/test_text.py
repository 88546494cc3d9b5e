"""Hints that users paste into a terminal."""

import sys

import pytest

from memg_env.utils.text import shell_quote


@pytest.mark.parametrize(
    ("word", "on_windows", "elsewhere"),
    [
        ("results/run-1", "results/run-1", "results/run-1"),
        (r"C:\runs", r"C:\runs", r"'C:\runs'"),
        ("tsam>=4.0", '"tsam>=4.0"', "'tsam>=4.0'"),
        ('my 5" run\\', '"my 5"" run\\\\"', "'my 5\" run\\'"),
    ],
)
def test_a_hint_is_quoted_for_the_platforms_shell(word, on_windows, elsewhere, monkeypatch):
    for platform, quoted in ("win32", on_windows), ("linux", elsewhere):
        monkeypatch.setattr(sys, "platform", platform)
        assert shell_quote(word) == quoted
