import io
import sys

from jaxcbm._sweep.progress import TimeLeft, shown


def test_the_time_left_forgets_the_compilation_and_what_was_done_before():
    left = TimeLeft()
    assert left.describe(500, 1000, now=0) == "50 %, compiling"
    assert left.describe(510, 1000, now=30) == "51 %"
    assert left.describe(520, 1000, now=31) == "52 %, 0:00:48 left"
    assert left.describe(1000, 1000, now=80) == "100 %"


def test_a_terminal_gets_a_bar_with_the_time_left(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    with shown(None, "Sweeping") as report:
        report(0, 4)
        report(1, 4)
        report(2, 4)
    assert all(part in screen.getvalue() for part in ("Sweeping", "50 %", " left"))


def test_a_log_gets_lines_only_if_asked(capsys):
    for asked in None, False, True:
        with shown(asked, "Sweeping") as report:
            report(0, 2)
            report(2, 2)
    assert capsys.readouterr() == ("", "Sweeping: 0 %, compiling\nSweeping: 100 %\n")
