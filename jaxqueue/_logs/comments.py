"""Lines of a text file that start with #, ;, % or // and are no part of its table."""

import re
from collections import Counter

from jaxqueue._logs.column_names import role_of

_MARK = r" *(?:#+|;+|%+|//+)"
_LINE = re.compile(rf"(?m)^({_MARK})(?![\d#;%/])(.*)$")


def uncommented(lines: list[str]) -> list[str]:
    """The lines that are surely not comments, or all if those are too few to tell anything by."""
    plain = [line for line in lines if line.strip() and not _LINE.match(line)]
    return plain if any(re.search(r"\d", line) for line in plain) else lines


def without_comments(text: str, top: list[str], separator: str) -> str:
    """The text with its comments as empty lines. A header that is written as a comment stays."""
    plain = uncommented(top)
    if plain is top:
        return text

    def cells(line: str) -> list[str]:
        return line.split(None if separator == " " else separator)

    width = Counter(len(cells(line)) for line in plain).most_common(1)[0][0]
    table_begins = sum(len(line) + 1 for line in top[: top.index(plain[0])])

    def kept(match: re.Match[str]) -> str:
        line, mark, rest = match[0], match[1], match[2]
        above = match.start() < table_begins
        roles = sum(role_of(cell)[1] > 0 for cell in cells(rest)) if above else 0
        if separator == " ":
            if roles and width in (len(cells(rest)), len(cells(line))):
                return rest if len(cells(rest)) == width else line
            return "" if above or rest[:1] in ("", " ") else line
        if above and separator not in mark:
            is_last = not text[match.end() : table_begins].strip()
            return line if roles > 1 or (is_last and len(cells(line)) == width) else ""
        return line if separator in line or '"' in line else ""

    return _LINE.sub(kept, text)
