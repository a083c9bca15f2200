"""Standard output and error that can't stop a command, so that `torchvol fit --out DIR | head` still writes DIR."""

import contextlib
import errno
import io
import os
import re
import sys
from collections.abc import Iterator
from typing import Any, TextIO

# Windows reports a pipe whose reader has left as an invalid argument.
_READER_HAS_LEFT = (errno.EPIPE, errno.EINVAL, errno.ECONNRESET)
# All but the tab and the end of a line.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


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


class _ShowingControls:
    """A text stream that spells out control characters, so that a name in a file can't command the terminal."""

    def __init__(self, stream: Any) -> None:
        # Rich, which draws the help and the progress bar, writes its own codes to the stream of this name.
        self.rich_proxied_file = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self.rich_proxied_file, name)

    def write(self, text: str) -> int:
        self.rich_proxied_file.write(_CONTROL.sub(lambda found: f"\\x{ord(found[0]):02x}", text))
        return len(text)


@contextlib.contextmanager
def guarded_streams() -> Iterator[None]:
    """A reader that leaves is no error. Output that is lost in any other way, as to a full disk, is one at the end."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A series name must not stop the run on a terminal that can't show it.
        sys.stdout.reconfigure(errors="backslashreplace")
    # A scheduled task may have no streams at all.
    output: Any = _DiscardingAfterError(sys.stdout or io.StringIO())
    errors: Any = _DiscardingAfterError(sys.stderr or io.StringIO())
    shown: list[Any] = [_ShowingControls(output), _ShowingControls(errors)]
    with contextlib.redirect_stdout(shown[0]), contextlib.redirect_stderr(shown[1]):
        try:
            yield
        finally:
            output.flush()
            errors.flush()
    if output.error and output.error.errno not in _READER_HAS_LEFT:
        raise OSError(f"could not write to standard output: {output.error.strerror}")
