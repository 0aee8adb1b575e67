"""The estimates of many fits as one table."""

from collections.abc import Mapping, Sequence

import pandas as pd

from spatbin_jax.fit import Fit

_NUMBERS = ["estimate", "std_error", "lower", "upper", "p_value"]
_COLUMNS = ["response", "kind", "term", *_NUMBERS, "nobs", "converged", "failure"]


def one_table(responses: Sequence[str], fits: Mapping[str, Fit], failures: Mapping[str, str]) -> pd.DataFrame:
    """A response with no fit keeps one row, so that a file of the table shows what became of it."""
    rows = []
    for name in responses:
        about = {"response": name, "converged": False, "failure": str(failures.get(name, ""))}
        if name not in fits:
            rows.append(about | {"kind": "", "term": ""})
            continue
        about |= {"nobs": fits[name].nobs, "converged": fits[name].converged}
        for kind, estimates in _estimates(fits[name]).items():
            rows += [about | {"kind": kind, "term": term} | dict(values) for term, values in estimates.iterrows()]
    types = dict.fromkeys(_NUMBERS, "float64") | {"nobs": "Int64"}
    return pd.DataFrame(rows, columns=_COLUMNS).astype(types)


def _estimates(fit: Fit) -> dict[str, pd.DataFrame]:
    coefficients = pd.concat([fit.params, fit.bse, fit.conf_int(), fit.pvalues], axis=1)
    return {"coefficient": coefficients, "spatial": fit.spatial}
