import io
import threading

from jaxfp.report import progress


class Log(io.StringIO):
    def __init__(self):
        super().__init__()
        self.counted = threading.Event()

    def write(self, text):
        written = super().write(text)
        if "2 of 5 fits" in text:
            self.counted.set()
        return written


def test_long_work_reports_outside_a_terminal_though_it_is_busy(monkeypatch):
    monkeypatch.setattr(progress, "_QUIET", 0.01)
    monkeypatch.setattr("sys.stderr", log := Log())
    with progress.progress_bar(None, "fits", 5) as tick:
        tick(), tick()
        assert log.counted.wait(60)
    assert log.getvalue().startswith("Still fitting")


def test_short_or_silenced_work_says_nothing(monkeypatch):
    monkeypatch.setattr("sys.stderr", log := Log())
    with progress.progress_bar(None, "fits") as tick:
        tick()
    threads = threading.active_count()
    with progress.progress_bar(False, "fits") as tick:
        assert threading.active_count() == threads
    assert not log.getvalue()
