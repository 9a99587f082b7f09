"""What can be read only once, or only by this process: `-`, `/dev/stdin`, `<(command)` and named pipes."""

import hashlib
import os
import re
import sys
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path

from adpdeblur.errors import InputError
from adpdeblur.formats.catalogue import HEAD_BYTES, format_of_content, result_stem_of
from adpdeblur.formats.errors import LARGEST_SIGNAL_BYTES, LARGEST_STREAM_BYTES, reading
from adpdeblur.formats.streams import in_memory
from adpdeblur.jobs.process import DASH

_DESCRIPTOR = re.compile(r"/dev/std(in|out|err)|/(dev|proc/self)/fd/\d+")


@dataclass(frozen=True)
class Pipes:
    """What came through each pipe, in a form that can be read again and sent to a worker."""

    contents: dict[Path, bytes] = field(default_factory=dict)

    @classmethod
    def drain(cls, paths: Iterable[Path]) -> "Pipes":
        """Reads the pipes among the paths to their ends, and leaves the other files alone."""
        pipes = [path for path in paths if is_pipe(path)]
        twice = [path for path in pipes if pipes.count(path) > 1]
        if twice:
            raise InputError(f"{twice[0]}: is named twice, and a pipe brings one file; save the other to disk")
        return cls({path: _read_to_end(path) for path in pipes})

    def content(self, path: Path) -> bytes | None:
        """None for a file on disk."""
        if self.contents.get(path) == b"":
            raise InputError(f"{path}: nothing came through the pipe; check the command before it, and name it once")
        return self.contents.get(path)

    def checksum(self, path: Path) -> str | None:
        return hashlib.sha256(self.contents[path]).hexdigest() if path in self.contents else None

    def only(self, paths: Iterable[Path]) -> "Pipes":
        return Pipes({path: self.contents[path] for path in paths if path in self.contents})


def is_descriptor(path: Path) -> bool:
    """Whether the name means something else in another process."""
    return path == DASH or _DESCRIPTOR.fullmatch(path.as_posix()) is not None


def is_pipe(path: Path) -> bool:
    # os.path is calm about text that is no path at all, such as a kernel's spec.
    return is_descriptor(path) or (os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path))


def result_stem(source: Path) -> str:
    return "stdin" if source == DASH else result_stem_of(source)


def _read_to_end(path: Path) -> bytes:
    if path == DASH and (sys.stdin is None or sys.stdin.isatty()):
        raise InputError("-: stands for a file that is piped in, and there is none; pipe one in, or name a file")
    with reading(path), nullcontext(sys.stdin.buffer) if path == DASH else path.open("rb") as stream:
        head = stream.read(HEAD_BYTES)
        limit = LARGEST_STREAM_BYTES if format_of_content(head) else LARGEST_SIGNAL_BYTES
        return in_memory(stream, limit, head).getvalue()
