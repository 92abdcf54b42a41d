"""Bars and notices are for a person, and so stay out of logs and of executed notebooks."""

import logging

import pytest
from helpers import scalar, table

import ssa


def slow_selection():
    table(scalar(controller=lambda x: round(x[0], 3)), ssa.Particles([1, 2, 3]), "numpy")


def test_a_bar_shows_at_a_terminal_only(watch, monkeypatch, capsys):
    monkeypatch.setattr("ssa._support.progress.DELAY", 0)
    slow_selection()
    assert capsys.readouterr().err == ""
    watch()
    slow_selection()
    assert "/3 [" in capsys.readouterr().err
    monkeypatch.setenv("SSA_PROGRESS", "0")
    slow_selection()
    assert capsys.readouterr().err == ""


def test_so_does_matplotlibs_notice_of_its_font_cache(watch, caplog):
    log, notice = logging.getLogger("matplotlib.font_manager"), "building the font cache"
    log.warning(notice)
    log.warning("no such font")
    watch()
    log.warning(notice)
    assert caplog.messages == ["no such font", notice]


@pytest.mark.slow
def test_a_kernel_is_watched_if_its_client_has_a_keyboard(monkeypatch):
    manager = pytest.importorskip("jupyter_client.manager")
    monkeypatch.delenv("SSA_PROGRESS", raising=False)
    ask = {"answer": "__import__('ssa')._support.progress.is_watched()"}
    with manager.run_kernel() as client:
        for keyboard in (True, False):
            reply = client.execute("", user_expressions=ask, allow_stdin=keyboard, reply=True)
            answer = reply["content"]["user_expressions"]["answer"]
            assert answer["data"]["text/plain"] == str(keyboard)
