"""Print what the library logs, such as that it is compiling."""

import logging

from jndenc.cli.messages import say


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage(), "notice")


def show_notices() -> None:
    logger = logging.getLogger("jndenc")
    logger.setLevel(logging.INFO)
    logger.handlers = [_Notices()]
