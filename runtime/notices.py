"""The notices of a command, each given once."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def said_once() -> Iterator[None]:
    """Within this, a notice is not repeated. A command may read its files many times."""
    said: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        text = record.getMessage()
        if text in said:
            return False
        said.add(text)
        return True

    log = logging.getLogger("ncv_torch")
    log.addFilter(is_new)
    try:
        yield
    finally:
        log.removeFilter(is_new)
