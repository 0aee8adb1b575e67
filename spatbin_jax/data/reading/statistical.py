"""The files of statistics packages. Stata's are read, and the others are refused with a way to convert them."""

import io
import re
from collections.abc import Container, Mapping

import pandas as pd

from spatbin_jax.data.messages import listing
from spatbin_jax.data.reading.cells import label
from spatbin_jax.data.reading.missing_codes import with_codes_missing, without_codes
from spatbin_jax.errors import DataWarning, InputError, Message, warn

# Before Stata 13, a file starts with its version, its byte order and a 1.
_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01")
_UNREAD = (
    (rb"\$FL[23]@\(#\)", "an SPSS file", "haven::read_sav({!r})"),
    (rb"(?s).{456,480}SPSSPORT", "an SPSS portable file", "haven::read_por({!r})"),
    (rb"[XB]\n[\0\2\3]\0\0[\0\2\3]|A\n[23]\n\d{6}\n\d{6}\n", "an RDS file", "readRDS({!r})"),
    (rb"RD[XAB][23]\n[XAB]\n", "an R workspace", "get(load({!r})[1])"),
    (rb"\0{12}\xc2\xea\x81\x60", "a SAS file", "haven::read_sas({!r})"),
    (rb"HEADER RECORD\*{7}LIB", "a SAS transport file", "haven::read_xpt({!r})"),
)


def refuse_unread_formats(raw: bytes, name: str) -> None:
    for start, kind, reader in _UNREAD:
        if re.match(start, raw):
            raise InputError(
                f"{name} is {kind}, which cannot be read. Save it as CSV or as a Stata file. "
                f"In R: write.csv({reader.format(name)}, 'table.csv', row.names = FALSE)"
            )


def is_stata(raw: bytes) -> bool:
    return _STATA.match(raw) is not None


def read_stata(raw: bytes, name: str, used: Container[str] | None, missing: frozenset[str] | None) -> pd.DataFrame:
    """A column is a factor if all its values have labels, unless the labels are just those of 0 and 1."""
    # The labels are applied here, since pandas refuses a file in which two codes share one.
    with pd.read_stata(io.BytesIO(raw), iterator=True, convert_categoricals=False) as reader:
        table = with_codes_missing(reader.read(), missing)
        label_sets = reader.value_labels()
        # pandas has no public record of which set of labels belongs to which column.
        set_names = dict(zip(table.columns, reader._lbllist, strict=True))
    columns, doubtful = dict(table.items()), []
    for column, values in table.items():
        labels = {code: label(text) or str(code) for code, text in label_sets.get(set_names[column], {}).items()}
        if not labels or values.dtype.kind not in "iuf":
            continue
        if missing is not None:
            kept = without_codes(pd.Series(labels, dtype=object), missing).notna()
            values = columns[column] = values.mask(values.isin(kept.index[~kept]))
        # Codes from 2,147,483,621 up are Stata's own missing values, .a to .z.
        if {code for code in labels if code < 2_147_483_621} <= {0, 1}:
            continue
        present = sorted(values.dropna().unique())
        if all(code in labels for code in present):
            columns[column] = _factor(values, {code: labels[code] for code in present})
        elif (found := [code for code in present if code in labels]) and (used is None or column in used):
            doubtful.append(f"{column}: {label(found[-1])} is {labels[found[-1]]}")
    if doubtful:
        warn(
            Message(
                "In {}, some columns have labels for only a few of their values, and were read as numbers: {}. If such "
                "a value stands for no answer, give it or its label in `missing`.",
                name,
                listing(doubtful),
            ),
            DataWarning,
        )
    return pd.DataFrame(columns)


def _factor(values: pd.Series, labels: Mapping[float, str]) -> pd.Series:
    return values.map(labels).astype(pd.CategoricalDtype(list(dict.fromkeys(labels.values()))))
