"""From bytes to lines."""

import re
from collections.abc import Iterable

from nzpc_drivers.line.checksum import ENCODING, PLACE, Checksum
from nzpc_drivers.line.patterns import fits

MAX_LINE = 4096


class Splitter:
    """Cuts bytes into lines, without the blank ones or the spaces around the others.

    A raw checksum may equal a terminator or a space. It is told from one by its value, and by what stands
    before it in one of the `patterns`.
    """

    def __init__(
        self, terminator: str | None, checksum: Checksum | None = None, patterns: Iterable[str] = ()
    ) -> None:
        self._checksum = checksum
        self._end = re.compile(re.escape(encode(terminator, checksum)) if terminator else rb"[\r\n]")
        self._heads = {p.partition(PLACE)[0] for p in patterns if PLACE in p and checksum and checksum.is_raw}
        self.partial = b""
        self._headless = False

    def feed(self, data: bytes) -> list[str]:
        heard, lines, start, at = self.partial + data, [], 0, 0
        while end := self._end.search(heard, at):
            if self._ends_in_checksum(heard[start : end.start() + 1]):
                at = end.start() + 1
            else:
                lines.append(heard[start : end.start()])
                start = at = end.end()
        self.partial = heard[start:]
        if lines and self._headless:
            del lines[0]
            self._headless = False
        if len(self.partial) > MAX_LINE:
            self.clear(mid_line=True)
        return [text for line in lines if len(line) <= MAX_LINE and (text := self._text(line))]

    def clear(self, *, mid_line: bool = False) -> None:
        """With `mid_line`, the next line is dropped as well: "1.5" may be the end of "21.5"."""
        self.partial = b""
        self._headless = mid_line

    def _text(self, line: bytes) -> str:
        if self._checksum is None:
            return line.decode(errors="replace").strip()
        end = len(line.rstrip())
        while end < len(line) and self._ends_in_checksum(line[: end + 1]):
            end += 1
        return line[:end].lstrip(b"\r\n").decode(ENCODING)

    def _ends_in_checksum(self, line: bytes) -> bool:
        """Whether the last byte is a raw checksum, or a part of one."""
        if not (self._checksum and self._heads) or len(line) > MAX_LINE:
            return False
        text = line.lstrip(b"\r\n").decode(ENCODING)
        for count in range(1, min(self._checksum.size + 1, len(text))):
            head = text[:-count]
            is_due = (self._checksum.of(head) or "").startswith(text[-count:])
            if is_due and any(fits(pattern, head, self._checksum) for pattern in self._heads):
                return True
        return False


def encode(text: str, checksum: Checksum | None) -> bytes:
    return text.encode(ENCODING if checksum else "utf-8")
