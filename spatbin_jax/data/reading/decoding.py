"""From a text file's bytes to UTF-8."""

import codecs

from spatbin_jax.errors import DataWarning, InputError, Message, PythonOnly, warn

# UTF-32's little-endian mark begins with UTF-16's, so it has to be tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def to_utf8(raw: bytes, name: str, encoding: str | None) -> bytes:
    """The text in UTF-8, with no byte-order mark and with plain line ends."""
    encoding = encoding or _marked(raw)
    if encoding is None and b"\0" in raw[:4096]:
        raise InputError(f"{name} is not a text table. Save it as CSV, Excel, Parquet or Stata.")
    if encoding is not None or not raw.isascii():
        raw = _decode(raw, name, encoding).lstrip("\ufeff").encode()
    if b"\r" in raw:
        raw = raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return raw.removesuffix(b"\x1a")


def _marked(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Digits and separators in UTF-16 have a zero for every other byte.
    head = raw[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode(raw: bytes, name: str, encoding: str | None) -> str:
    try:
        return raw.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"There is no encoding called {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        if encoding is not None:
            raise InputError(f"{name} is not valid {encoding} ({error}). Save it again as UTF-8.") from None
    lines = [line for line in raw.splitlines() if not line.isascii()][:200]
    guess = _code_page(b"\n".join(lines))
    warn(
        Message(
            "{} is not valid UTF-8, and was read as {}: {!r}. If those letters are wrong, save it as UTF-8 or give "
            "{}its `encoding`.",
            name,
            guess,
            lines[0].decode(guess, "replace")[:60],
            PythonOnly("read_table "),
        ),
        DataWarning,
    )
    return raw.decode(guess, "replace")


def _code_page(sample: bytes) -> str:
    from charset_normalizer import from_bytes

    # UTF-8 with a stray byte or two pasted in: other encodings seldom form valid sequences by chance.
    text = sample.decode("utf-8", "replace")
    if sum(letter > "\x7f" for letter in text) > 5 * text.count("\ufffd"):
        return "utf-8"
    # Western text has its accents scattered among plain letters. Detectors misjudge so little evidence.
    high = [byte > 127 for byte in sample]
    in_runs = sum(a and b and c for a, b, c in zip(high, high[1:], high[2:], strict=False))
    if in_runs < sum(high) / 5 and "\ufffd" not in sample.decode("cp1252", "replace"):
        return "cp1252"
    best = from_bytes(sample).best()
    return "cp1252" if best is None else best.encoding
