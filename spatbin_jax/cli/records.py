"""A fit as `--json` prints it."""

from typing import Any

from spatbin_jax.fit import Fit
from spatbin_jax.results.tables.times import times_record


def fit_record(result: Fit, effects: bool = False) -> dict[str, Any]:
    summary = result.summary()
    tables = {name.lower(): table.to_dict("index") for name, table in summary.tables.items()}
    names = "method", "converged", "nobs", "loglik", "criterion", "std_errors", "details"
    head: dict[str, Any] = {"model": result.model.name, "formula": result.design.formula}
    if result.design.time is not None:
        head["times"] = times_record(result)
    tail = {"checks": result.check().table.to_dict("index"), "notes": summary.notes}
    if effects:
        tail["effects"] = result.marginal_effects().to_dict("index")
    return head | tables | {name: getattr(result, name) for name in names} | tail
