"""Telling the quotes that enclose a cell from those that are part of its text, such as inches and ditto marks."""

import re
from collections import Counter

from spatbin_jax.data.reading.cells import label, looks_numeric

_QUOTED = r'"[^"]*(?:""[^"]*)*"(?!")'
_QUOTED_ON_ONE_LINE = r'"[^"\n]*(?:""[^"\n]*)*"'
_SAMPLE_LINES = 300


class Quoting:
    """The quotes of a text with this separator. A space stands for any run of spaces and tabs."""

    def __init__(self, separator: str) -> None:
        self.marks = " \t" if separator == " " else separator
        marks = re.escape(self.marks)
        end = rf"(?= *(?:[{marks}\n]|\Z))"
        self._end = re.compile(end)
        self._quoted = re.compile(_QUOTED)
        self._bare = re.compile(rf"[^{marks}\n]*")
        self._enclosed = re.compile(rf"(?<![^{marks}\n]) *{_QUOTED}{end}")
        self._cell = re.compile(rf"(?:^|[{marks}]{'+' * (separator == ' ')}) *({_QUOTED}{end}|[^{marks}]*)")
        # This passes over thousands of ordinary cells in one call. Without a bound it would hold them all in memory.
        self._ordinary = re.compile(rf'(?:[^"]+|(?<![^{marks}\n ]){_QUOTED_ON_ONE_LINE}{end}){{0,4096}}')

    def is_regular(self, text: str) -> bool:
        """Whether every quote encloses a cell, or is doubled inside one."""
        return '"' not in self._enclosed.sub("", text)

    def mend(self, text: str) -> tuple[str, list[int]]:
        """The text with its stray quotes escaped, and the numbers of the lines that had them."""
        # R's write.table puts a backslash before a quote in a cell, where other programs double it.
        if '\\"' in text and not self.is_regular(text) and self.is_regular(doubled := text.replace('\\"', '""')):
            return doubled, []
        width = self._usual_width(text)
        pieces, lines, copied, line, at = [], [], 0, 1, 0
        while at < len(text):
            if (after := _end_of(self._ordinary, text, at)) > at:
                at = after
            elif not self._starts_cell(text, at):
                at = _end_of(self._bare, text, at)
            elif self._is_stray(text, at, width):
                end = _end_of(self._bare, text, at)
                line += text.count("\n", copied, at)
                lines.append(line)
                pieces += [text[copied:at], '"', text[at:end].replace('"', '""'), '"']
                at = copied = end
            else:
                at = quoted.end() if (quoted := self._quoted.match(text, at)) else len(text)
        return "".join([*pieces, text[copied:]]), list(dict.fromkeys(lines))

    def _cells(self, line: str) -> list[str]:
        """The cells of a line taken alone, so that a quote left open is plain text."""
        line = line.strip() if " " in self.marks else line
        # The space keeps an empty first cell apart from the separator that follows it.
        return self._cell.findall(line if " " in self.marks else " " + line)

    def _usual_width(self, text: str) -> int:
        lines = text.split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES]
        widths = Counter(len(self._cells(line)) for line in lines if line.count('"') % 2 == 0)
        return max((width for width in widths if width > 1), key=lambda width: (widths[width], width), default=0)

    def _starts_cell(self, text: str, at: int) -> bool:
        while at and text[at - 1] == " " and " " not in self.marks:
            at -= 1
        return at == 0 or text[at - 1] in self.marks + "\n"

    def _is_stray(self, text: str, at: int, width: int) -> bool:
        """Whether the quote that starts a cell here would swallow cells or rows that are whole without it."""
        first = self._cells(_line_at(text, at))
        if (quoted := self._quoted.match(text, at)) is None:
            # A number has no use for a quote, so one that is never closed points to a damaged file.
            return len(first) == width and not looks_numeric(text[at + 1 : _end_of(self._bare, text, at)])
        closes_cell = self._end.match(text, quoted.end())
        if "\n" not in quoted[0]:
            return not closes_cell and len(first) == width and any(mark in quoted[0] for mark in self.marks)
        last = self._cells(_line_at(text, quoted.end() - 1))
        if not closes_cell:
            between = map(self._cells, quoted[0].split("\n")[1:-1])
            return any(len(cells) == width for cells in (first, last, *between))
        # A note of several lines can have a row's count of separators by chance, but seldom its numbers as well.
        return len(first) == len(last) == width and _have_numbers_alike(first, last)


def _end_of(pattern: re.Pattern[str], text: str, at: int) -> int:
    found = pattern.match(text, at)
    return found.end() if found else at


def _line_at(text: str, at: int) -> str:
    end = text.find("\n", at)
    return text[text.rfind("\n", 0, at) + 1 : end if end >= 0 else None]


def _have_numbers_alike(first: list[str], last: list[str]) -> bool:
    numeric = [[looks_numeric(label(cell)) for cell in pair] for pair in zip(first, last, strict=True)]
    return sum(map(all, numeric)) > sum(one != other for one, other in numeric)
