"""What users are handed has the methods that the plain records lack."""

from dataclasses import replace
from pathlib import Path

import pytest

import spatbin_jax as sb

SAVED = Path(__file__).parent / "results" / "saved" / "v1"


def test_fit_names_the_function_and_not_the_module():
    assert sb.fit is sb.api.fit


def test_a_changed_fit_is_a_fit_and_counts_its_own_dropped_rows():
    fit = sb.load(SAVED / "probit.spatbin")
    kept = fit.source.kept.copy()
    kept[kept.nonzero()[0][:3]] = False
    changed = replace(fit, source=replace(fit.source, kept=kept))
    assert type(changed) is sb.Fit and changed.dropped == fit.dropped + 3


def test_a_cross_validation_holds_its_fit_and_reports_both(tmp_path):
    fit = sb.load(SAVED / "probit.spatbin")
    found = sb.cross_validate(fit, folds=2)
    assert found.fit is fit
    found.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count('src="data:image/png') == 5 and "<h2>Checks</h2>" in page and "<h2>Cross-validation</h2>" in page


def test_extremal_dependence_plots_its_table_and_is_for_one_model():
    fit = sb.load(SAVED / "max-stable.spatbin")
    found = sb.extremal_dependence(fit, bins=3)
    assert list(found.plot().axes[1].lines[1].get_ydata()) == found.table.chi.tolist()
    with pytest.raises(sb.InputError, match="for SpatialProbit, not MaxStable"):
        sb.binary_correlations(fit)
    with pytest.raises(sb.InputError, match="for MaxStable, not SpatialProbit"):
        sb.extremal_dependence(sb.load(SAVED / "probit.spatbin"))
