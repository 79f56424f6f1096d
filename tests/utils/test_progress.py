"""Long work says what it is doing, and short work stays silent."""

import io
import sys
import threading

import lrot_sc as lr
from lrot_sc._utils.settings import running_clock


class Screen(io.StringIO):
    def __init__(self):
        super().__init__()
        self.was_written = threading.Event()

    def write(self, text):
        count = super().write(text)
        self.was_written.set()
        return count


def test_a_clock_appears_only_for_long_work(monkeypatch):
    lr.settings.progress = True
    screen = Screen()
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr("lrot_sc._utils.settings.find_spec", lambda _: None)
    with running_clock("short", every=1000):
        pass
    assert not screen.getvalue()
    with running_clock("long", every=0.001):
        screen.was_written.wait(60)
    assert "long: 00:0" in screen.getvalue()
