"""A terminal and a launcher may both send a signal to stop. Only the first may interrupt."""

import signal
from collections.abc import Callable

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def ignore_signals() -> None:
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def interrupt_once(clean_up: Callable[[], object] = lambda: None) -> None:
    """From now on, the first signal calls `clean_up` and raises KeyboardInterrupt."""

    def interrupt(*_: object) -> None:
        for number in STOP_SIGNALS:
            signal.signal(number, lambda *_: None)  # Python complains of ignoring a pending one
        clean_up()
        raise KeyboardInterrupt

    for number in STOP_SIGNALS:
        signal.signal(number, interrupt)
