"""The signals that would end a command before it has removed its temporary files."""

import signal

_OTHERS = ("SIGHUP", "SIGQUIT", "SIGXCPU", "SIGALRM", "SIGUSR1", "SIGUSR2", "SIGPWR", "SIGBREAK")


def ending_signals() -> list[int]:
    """SIGINT, SIGTERM, and those of the others that are not ignored, as SIGHUP is under nohup."""
    others = (getattr(signal, name) for name in _OTHERS if hasattr(signal, name))
    heeded = (number for number in others if signal.getsignal(number) != signal.SIG_IGN)
    return [signal.SIGINT, signal.SIGTERM, *heeded]
