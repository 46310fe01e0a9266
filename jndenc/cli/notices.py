"""Print what the library logs, such as that it is compiling."""

import logging
import sys


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(f"jndenc: {record.getMessage()}", file=sys.stderr)


def show_notices() -> None:
    logger = logging.getLogger("jndenc")
    logger.setLevel(logging.INFO)
    logger.handlers = [_Notices()]
