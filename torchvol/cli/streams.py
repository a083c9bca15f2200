"""Standard output and error that can't stop a command, so that `torchvol fit --out DIR | head` still writes DIR."""

import contextlib
import errno
import io
import os
import sys
from collections.abc import Iterator
from typing import Any, TextIO

# Windows reports a pipe whose reader has left as an invalid argument.
_READER_HAS_LEFT = (errno.EPIPE, errno.EINVAL, errno.ECONNRESET)


class _DiscardingAfterError:
    """A text stream that keeps its first error, and from then on discards what it is given."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self.error: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._catching():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._catching():
            self._stream.flush()

    @contextlib.contextmanager
    def _catching(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.error = self.error or error
            # Python flushes the stream once more at exit, and would then complain with the status 120.
            with contextlib.suppress(OSError), open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())


@contextlib.contextmanager
def guarded_streams() -> Iterator[None]:
    """A reader that leaves is no error. Output that is lost in any other way, as to a full disk, is one at the end."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A series name must not stop the run on a terminal that can't show it.
        sys.stdout.reconfigure(errors="backslashreplace")
    # A scheduled task may have no streams at all.
    output: Any = _DiscardingAfterError(sys.stdout or io.StringIO())
    errors: Any = _DiscardingAfterError(sys.stderr or io.StringIO())
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(errors):
        try:
            yield
        finally:
            output.flush()
            errors.flush()
    if output.error and output.error.errno not in _READER_HAS_LEFT:
        raise OSError(f"could not write to standard output: {output.error.strerror}")
