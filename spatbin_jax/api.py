"""The functions that users call: each takes a table or a fit, and gives a result that can show itself."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spatbin_jax.data import Source, as_frame, prepare
from spatbin_jax.data.design.arrangement import arrange, as_sites
from spatbin_jax.data.design.label_columns import label_columns
from spatbin_jax.data.messages import shortened
from spatbin_jax.data.reading.spellings import level_for
from spatbin_jax.errors import ConvergenceWarning, DataWarning, InputError, Message, warn
from spatbin_jax.explore.lorelogram import empirical_lorelogram
from spatbin_jax.explore.odds_ratio import odds_ratios_by_lag
from spatbin_jax.faces import ExtremalDependence, Lorelogram, SpatialOddsRatio, with_face
from spatbin_jax.fit import CrossValidation, Fit
from spatbin_jax.inference.optimize import MAX_STEPS
from spatbin_jax.inference.parameters import as_params
from spatbin_jax.inference.settings import Settings
from spatbin_jax.inference.structure import Observing
from spatbin_jax.models import MODELS, SpatialProbit
from spatbin_jax.models.latent_base.model import TestedModel
from spatbin_jax.models.protocol import Model
from spatbin_jax.models.unused import warn_of_unused_options
from spatbin_jax.options import check_choice, check_values, integer_from
from spatbin_jax.results.tables.extremal import extremal_by_distance
from spatbin_jax.runtime.devices import computing, devices_in_words
from spatbin_jax.runtime.memory import check_simulation_size
from spatbin_jax.runtime.progress import report, showing
from spatbin_jax.validation.cross_validation import validate
from spatbin_jax.validation.folds import FoldPlan

_DEFAULT_MODEL = SpatialProbit()
_LEVEL = re.compile(r"(?:(?<=\[)|(?<=\[[TSH]\.))[-+.\d][^\]]*")


def _check_model(model: Any) -> None:
    if not isinstance(model, Model):
        choices = ", ".join(f"sb.{kind.__name__}()" for kind in MODELS.values())
        raise InputError(f"model must be one of {choices}, with the brackets, not {model!r}.")


def observing_of(options: Mapping[str, Any]) -> Observing:
    """What the model among these options of `fit` asks of a table."""
    _check_model(model := options.get("model", _DEFAULT_MODEL))
    return model.observing


def _uses_priors(model: Model, method: str, priors: Any) -> bool:
    if priors and not isinstance(priors, bool | Mapping):
        raise InputError(Message("`priors` must be True, False, or a dict by parameter, not {!r}.", priors))
    if not model.takes_priors(method):
        if priors:
            message = "`priors` are for method='mcmc', and for the probit, logit and two-scale models unless by pairs."
            raise InputError(Message(message + " Leave them out of this fit."))
        return False
    if method == "mcmc" and priors is False:
        warn(Message("MCMC cannot do without priors, so priors=False was not used. It has its defaults."), UserWarning)
    return bool(priors) or method == "mcmc" or (method == "auto" and priors is not False)


def fit(
    formula: str,
    data: Any,
    *,
    coords: Any = None,
    model: Model = _DEFAULT_MODEL,
    method: str = "auto",
    lonlat: bool | None = None,
    trials: str | None = None,
    offset: str | None = None,
    time: str | None = None,
    rasters: Mapping[str, Any] | None = None,
    crs: Any = None,
    graph: Any = None,
    survey_weights: str | None = None,
    fixed: Mapping[str, float] | None = None,
    seed: int = 0,
    progress: bool | None = None,
    start: Mapping[str, float] | None = None,
    std_errors: str = "auto",
    replicates: int | None = None,
    points: int | None = None,
    chains: int = 4,
    warmup: int = 300,
    draws: int = 750,
    priors: Mapping[str, Any] | bool | None = None,
    optimizer: Any = None,
    max_steps: int = MAX_STEPS,
    precision: str = "float64",
) -> Fit:
    """Fit a spatial regression to yes/no responses.

    Args:
        formula: such as "present ~ log(distance) + soil". The probit and the logit also take groups, smooths and
            varying coefficients: "present ~ s(depth) + field(cover) + (1 | vessel)".
        data: a pandas or polars frame, a dict of arrays, or the path of a file.
        coords: the two coordinate columns. A GeoDataFrame of points needs none, and nor does a model with no field.
        model: the assumptions about dependence. By default, `SpatialProbit()`.
        method: one of the model's `methods`; "auto" takes the most accurate that is quick at this size.
        lonlat: the coordinates are (longitude, latitude) in degrees. Distances are then in km.
            Left out, they are planar, with a warning if they look like degrees; False silences it.
        trials: the column of trials, if the response counts successes.
        offset: a column that is added to the linear predictor.
        time: a column of numbers or dates. Each time gets a field of its own, beside the lasting one.
        rasters: GeoTIFFs by name, read at the sites as covariates. For one band of several, give (path, band).
        crs: the reference system of the `coords` columns, such as "EPSG:32631".
        graph: for a term bym2(g) or icar(g), the areas: polygons, a table or matrix of neighbours, an INLA, GAL or
            GWT file, or a libpysal graph. With no `coords` there is then no field.
        survey_weights: for the probit and the logit, the column of sampling weights. Their scale does not matter.
        fixed: spatial parameters to hold at given values.
        seed: for whatever is simulated.
        progress: show progress on standard error; by default, if that is a terminal.
        start: starting values for spatial parameters.
        std_errors: for composite likelihoods, "bootstrap", "simulation", "hac", "subsampling" or "naive"; and for
            the cross-ratio model, "far-pairs".
        replicates: the number of data sets that "bootstrap" (100) or "simulation" (200) draws.
        points: for "genz", a fixed number of quasi-random points; by default as many as are needed.
        chains, warmup, draws: for "mcmc", the number of chains and the iterations of each.
        priors: left out, the probit, the logit and the two-scale Background get weak priors under "auto", and a named
            method other than "mcmc" gets none. True or False turns them on or off. A dict replaces some, by spatial
            parameter, with `sb.priors.pc_sd`, `sb.priors.pc_range` or NumPyro distributions. The key "beta" is for the
            coefficients, and "detection" for those of an occupancy model's detection.
        optimizer: an optax optimiser to use in place of L-BFGS.
        max_steps: the most steps that the optimiser may take.
        precision: for "blocks" and "pairwise", "float32" computes each term in that, and their sum in float64.
    """
    _check_model(model)
    check_choice(f"For {type(model).__name__}, method", method, ("auto", *model.methods))
    integer_from(0).check("seed", seed)
    integer_from(1).check("max_steps", max_steps)
    if replicates is not None:
        integer_from(20).check("replicates", replicates)
    for name, least, value in (("chains", 2, chains), ("warmup", 20, warmup), ("draws", 20, draws)):
        integer_from(least).check(name, value)
    check_choice("precision", precision, ("float64", "float32"))
    if precision == "float32" and method not in ("blocks", "pairwise"):
        raise InputError(Message("precision='float32' is for method='blocks' or method='pairwise'. Name one of them."))
    if survey_weights is not None and not isinstance(model, TestedModel):
        raise InputError(
            Message("`survey_weights` are for SpatialProbit and SpatialLogit. Use one, or leave them out.")
        )
    if points is not None:
        integer_from(1).check("points", points)
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise InputError(f"optimizer must be an optax optimiser, such as optax.adam(0.1), not {optimizer!r}.")
    settings = Settings(
        method=method,
        fixed=dict(fixed or {}),
        seed=seed,
        std_errors=std_errors,
        replicates=replicates,
        optimizer=optimizer,
        max_steps=max_steps,
        points=points,
        initial=dict(start or {}),
        chains=chains,
        warmup=warmup,
        draws=draws,
        use_priors=_uses_priors(model, method, priors),
        priors=dict(priors) if isinstance(priors, Mapping) else {},
        precision=precision,
    )
    with showing(progress), computing():
        report("Reading the data")
        roles: dict[str, Any] = {"trials": trials, "offset": offset, "time": time, "observing": model.observing}
        roles |= {"graph": graph, "survey_weights": survey_weights}
        design, rows = prepare(formula, data, coords=coords, lonlat=lonlat, rasters=rasters, crs=crs, **roles)
        model = model.with_structure(design.structure)
        check_values("fixed", settings.fixed, model.domains)
        check_values("start", settings.initial, model.domains)
        if rows.y is None:
            raise InputError(f"The formula needs a response on the left, as in 'present {shortened(formula)}'.")
        arrangement, index, source = arrange(rows, design), rows.index[rows.kept], Source.of(rows)
        del rows
        settings = replace(settings, basis=arrangement.basis, device=devices_in_words())
        estimate = model.estimate(arrangement.sites, settings)
    warn_of_unused_options(model, settings, estimate)
    if estimate.optimum.failure:
        warn(Message(estimate.optimum.failure), ConvergenceWarning)
    # An optimiser cannot be saved or pickled.
    settings = replace(settings, optimizer=None)
    return Fit(model, design, arrangement, estimate, settings, index, source)


def cross_validate(
    formula: str | Fit,
    data: Any = None,
    *,
    folds: Any = 5,
    split: str = "blocks",
    blocks: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    **options: Any,
) -> CrossValidation:
    """Refit without each fold in turn, and score the predictions beside those of ordinary logistic regression.

    Args:
        formula: a `Fit`; or a formula, with `data` and any `options` of `fit`.
        folds: how many; or each row's fold, as an array or as the name of a column of `data`.
        split: "blocks" holds out compact groups of sites, "random" scattered locations, and "time" whole times.
            "forecast" predicts each of the later times from those before it.
        blocks: the number of those groups; by default five a fold.
        seed: for dealing them into folds, and with a formula for the fits too.
    """
    if isinstance(formula, Fit) and options:
        raise InputError(f"A fit brings its own options. Leave out {', '.join(options)}, or give a formula and data.")
    data = None if data is None else as_frame(data, labels=label_columns(formula, [folds], observing_of(options)))
    plan = FoldPlan.of(folds, split, blocks, seed, data)
    fitted = formula if isinstance(formula, Fit) else fit(formula, data, seed=seed, progress=progress, **options)
    with showing(progress):
        return with_face(CrossValidation, validate(fitted, plan, options.get("optimizer"), options.get("priors")))


def simulate(
    formula: str,
    data: Any,
    *,
    coords: Any = None,
    model: Model = _DEFAULT_MODEL,
    params: Any,
    spatial: Mapping[str, float],
    n: int = 1,
    lonlat: bool | None = None,
    trials: str | None = None,
    offset: str | None = None,
    time: str | None = None,
    graph: Any = None,
    seed: int = 0,
) -> np.ndarray:
    """An (n, rows) array of responses, drawn from stated parameters.

    `params` holds the coefficients, in the order of the formula's terms or by their names, and `spatial`
    the model's dependence parameters. The formula's left side, if it has one, is ignored.

    The effects of groups and the fields are drawn anew for each data set, with the variances in `spatial`. A smooth
    is not drawn: `params` gives its coefficients, labelled "s(x)" for its slope and "s(x).1", "s(x).2" and so on.
    """
    _check_model(model)
    integer_from(1).check("n", n)
    integer_from(0).check("seed", seed)
    if trials is None and formula.lstrip().startswith("cbind("):
        warn(
            Message("The formula's left side is ignored, so each row has one trial. For counts, give `trials`."),
            DataWarning,
        )
    terms = "~" + formula.split("~", 1)[-1]
    design, rows = prepare(
        terms,
        data,
        coords=coords,
        lonlat=lonlat,
        trials=trials,
        offset=offset,
        time=time,
        graph=graph,
        check=False,
        observing=model.observing,
    )
    model = model.with_structure(design.structure)
    check_values("spatial", spatial, model.domains)
    if missing := [name for name in model.domains if name not in spatial]:
        raise InputError(Message("`spatial` needs a value for {}.", ", ".join(missing)))
    if not rows.kept.all():
        raise InputError("Rows with missing values cannot be simulated. Drop or fill them first.")
    check_simulation_size(n, len(rows.kept))
    values = as_params(_coefficients(params, design.terms, rows.penalised > 0), spatial)
    with computing():
        return model.simulate(values, None, as_sites(rows, design), n, np.random.default_rng(seed))


def _term_for(name: str, terms: tuple[str, ...]) -> str:
    """A level that is typed 02 may be named as a number, as in C(month)[T.2]."""
    if name in terms:
        return name
    levels = {found for term in terms for found in _LEVEL.findall(term)}
    return _LEVEL.sub(lambda found: level_for(found[0], levels), name)


def _coefficients(params: Any, terms: tuple[str, ...], has_smooths: bool) -> np.ndarray:
    if hasattr(params, "keys"):
        params = {_term_for(str(name), terms): params[name] for name in params.keys()}  # noqa: SIM118
        params = [params[term] for term in terms] if set(params.keys()) == set(terms) else np.nan
    beta = np.atleast_1d(np.asarray(params, dtype=float))
    if beta.shape != (len(terms),) or not np.all(np.isfinite(beta)):
        hint = " A smooth is not drawn at random: its numbered coefficients give its bends, and zeros give none."
        wanted = ", ".join(terms) or "no terms"
        raise InputError(
            Message("`params` needs one finite coefficient for each of: {}.{}", wanted, hint * has_smooths)
        )
    return beta


def extremal_dependence(fit: Fit, *, bins: int = 12, max_distance: float | None = None) -> ExtremalDependence:
    """The extremal coefficient (1 to 2), χ (2 less it) and Cohen's κ, by distance, for a `MaxStable` fit.

    The `empirical_` columns pool each bin's pairs, with no allowance for covariates. They are missing for a
    bin in which every response is the same.
    """
    return with_face(ExtremalDependence, extremal_by_distance(fit, bins, max_distance))


def lorelogram(
    response: str,
    data: Any,
    *,
    coords: Any = None,
    lonlat: bool | None = None,
    trials: str | None = None,
    bins: int = 10,
    max_distance: float | None = None,
    level: float = 0.95,
) -> Lorelogram:
    """Log cross-ratios of the column `response`, in equal bins of distance. Covariates are not allowed for.

    By default the bins reach a third of the way across the region, or as far as gives 300 pairs a site.
    Past two million pairs, those of an even spread of sites stand for the rest.
    """
    return with_face(
        Lorelogram, empirical_lorelogram(response, data, coords, lonlat, trials, bins, max_distance, level)
    )


def spatial_odds_ratio(
    response: str | None,
    data: Any,
    *,
    coords: Any = None,
    lonlat: bool | None = None,
    max_lag: int = 10,
    simulations: Any = None,
) -> SpatialOddsRatio:
    """The odds ratio, covariance and relative risk between cells of a lattice, by lag and direction.

    They are those of the column `response`; or, given `simulations`, an (n, rows) array such as `simulate`
    returns, each pair's own over the simulations, averaged over the pairs. `response` may then be None.
    """
    return with_face(SpatialOddsRatio, odds_ratios_by_lag(response, data, coords, lonlat, max_lag, simulations))
