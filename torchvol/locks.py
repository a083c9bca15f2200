"""Files that another program holds open. On Windows, Excel, a virus scanner or a sync client can lock a file."""

import errno
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Literal, TypeVar

T = TypeVar("T")

# In seconds. A scanner lets go well within their sum, and a person who has the file open does not.
_PAUSES = (0.05, 0.1, 0.25, 0.6, 1.0)


class FileLockedError(PermissionError):
    """Another program has the file open."""


def retry_while_locked(action: Callable[[], T], path: Path, verb: Literal["read", "write"]) -> T:
    """What `action` gives, once the file is free. After two seconds, an error names the cause."""
    pauses = list(_PAUSES)
    while True:
        try:
            return action()
        except OSError as error:
            # A lock shows as a refusal that the file's own permissions don't explain.
            is_permitted = os.access(path, os.R_OK if verb == "read" else os.W_OK)
            if error.errno not in (errno.EACCES, errno.EBUSY) or not is_permitted or path.is_dir():
                raise
            if not pauses:
                raise FileLockedError(
                    f"could not {verb} {path}: another program, such as Excel, has it open. Close it, and run again"
                ) from error
        time.sleep(pauses.pop(0))
