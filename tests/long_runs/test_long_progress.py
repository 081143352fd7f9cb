"""Progress is a few whole lines in a log, and one bar on a terminal or in a notebook."""

import contextlib
import itertools
import os
import re
import struct
import sys
import types

import pytest
from long_cases import Stop, Watch, assert_same, finish, fit, posix, start

from gnm._engine import progress

LINE = r"gnm: ([a-z ]+), ESS ([\d,]+) of 300, ([\d,]+) calls"


@pytest.fixture
def notebook(monkeypatch):
    """All that gnm asks of IPython. A kernel's output is no terminal, as pytest's is not."""
    shell = types.SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))


def assert_one_bar(text):
    assert text.count("\n") == 1 and text.endswith("\n")
    for phase in ("optimising", "warming up", "sampling"):
        assert f"\r{phase}: " in text
    assert re.search(r"\rconverged: .* ESS 300 of 300, [\d,]+ calls \[\d\d:\d\d\]\s*$", text)


@pytest.mark.parametrize("setting", [None, False])
def test_a_log_gets_nothing_unless_it_is_asked_for(setting, capfd):
    fit(progress=setting)
    assert capfd.readouterr() == ("", "")


def test_a_log_gets_a_line_for_each_phase(capfd):
    post = fit(progress=True)
    out, err = capfd.readouterr()
    lines = [re.fullmatch(LINE, line).groups() for line in err.splitlines()]
    assert [line[0] for line in lines] == ["optimising", "warming up", "sampling", "converged"]
    assert lines[-1][1:] == (f"{post.ess.min():,.0f}", f"{post.call_count:,}")
    assert not out and "\r" not in err
    assert_same(post, fit())


def test_a_run_of_days_logs_a_few_dozen_lines(capfd, monkeypatch):
    clock = itertools.count(0, 600)
    monkeypatch.setattr(progress, "time", types.SimpleNamespace(monotonic=lambda: next(clock)))
    monkeypatch.setattr("gnm._model.pacing._PIECE_SECONDS", 0.0)
    fit(progress=True)
    assert next(clock) > 3 * 86_400 and 10 < len(capfd.readouterr().err.splitlines()) < 40


def test_a_notebook_gets_one_bar(notebook, capfd):
    fit()
    assert_one_bar(capfd.readouterr().err)
    fit(progress=False)
    assert capfd.readouterr() == ("", "")


def test_the_bar_is_closed_by_an_exception(notebook, capfd):
    with pytest.raises(Stop):
        fit(watch=Watch(300))
    err = capfd.readouterr().err
    assert err.count("\n") == 1 and err.endswith("\n") and "converged" not in err


@posix
@pytest.mark.slow
@pytest.mark.parametrize("size", [(24, 100), (0, 0)])
def test_a_real_terminal_gets_one_bar(size, tmp_path):
    import fcntl
    import termios

    screen, terminal = os.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", *size, 0, 0))
    process, text = start("fit(progress=False); fit()", tmp_path, stderr=terminal), b""
    os.close(terminal)
    with contextlib.suppress(OSError):  # how Linux tells that the other end has closed
        while piece := os.read(screen, 4096):
            text += piece
    os.close(screen)
    assert finish(process)[0] == ""
    assert_one_bar(text.decode())
