import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from envelope.coupons import _bounds as factors
from envelope.coupons import _statistics as statistics
from experiments._handbook import SOURCES, comparisons

GROUPS = [np.random.default_rng(n).normal(n / 9, 1, n).round(1) for n in (5, 8, 12)]


@pytest.mark.parametrize("source", SOURCES)
def test_every_published_value_is_reproduced(reference, source):
    rows = comparisons(reference(f"{source}.json"))
    assert len(rows) > 20
    assert [row for row in rows if abs(row.computed - row.published) > row.allowed] == []


def test_k_sample_test_matches_scholz_and_stephens(reference):
    printed = json.loads(reference("scholz_stephens_smoothness.json").read_text())
    table = pd.read_csv(reference("scholz_stephens_smoothness.csv"))
    groups = [rows.to_numpy() for _, rows in table.groupby("lab")["smoothness"]]
    statistic, p_value = statistics.k_sample_anderson_darling(groups)
    found = [3 * statistic, p_value, statistics.k_sample_deviation([8] * 4)]
    expected = [printed[key] for key in ("A2akN", "p_A2akN", "sigma_N")]
    assert found == pytest.approx(expected, abs=5e-5)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_k_sample_test_matches_scipy_with_ties_and_unequal_groups():
    statistic, p_value = statistics.k_sample_anderson_darling(GROUPS)
    expected = stats.anderson_ksamp(GROUPS)
    standardised = 2 * (statistic - 1) / statistics.k_sample_deviation([5, 8, 12])
    assert standardised == pytest.approx(expected.statistic)
    assert np.clip(p_value, 0.001, 0.25) == pytest.approx(expected.pvalue, rel=0.1)


def test_levene_and_the_analysis_of_variance_match_scipy():
    assert statistics.levene(GROUPS) == pytest.approx(tuple(stats.levene(*GROUPS)))
    table = statistics.variance_components(GROUPS)
    assert table.between / table.within == pytest.approx(stats.f_oneway(*GROUPS).statistic)


def test_an_outlier_hidden_behind_another_is_found():
    sample = np.array([*np.linspace(99, 101, 12), 90, 20])
    assert statistics.maximum_normed_residual(sample).outliers.tolist() == [13, 12]


def test_ten_equal_values_have_no_outliers_and_two_values_cannot_be_screened():
    assert statistics.maximum_normed_residual(np.full(10, 0.1)).outliers.size == 0
    with pytest.raises(statistics.Untestable, match="at least 3"):
        statistics.maximum_normed_residual(np.array([1.0, 2.0]))


def test_normal_factors_and_critical_residuals_match_the_tables(reference):
    table = pd.read_csv(reference("table_k_normal.csv"))
    for column, content, tolerance in [("kB", 0.90, 0.0018), ("kA", 0.99, 0.0005)]:
        found = [factors.normal_factor(n, content, 0.95) for n in table["n"]]
        assert found == pytest.approx(table[column].tolist(), abs=tolerance)
    sizes, printed = pd.read_csv(reference("table_mnr_critical.csv")).to_numpy().T
    assert [statistics.mnr_critical(n) for n in sizes] == pytest.approx(printed, abs=5e-4)


def test_hanson_koopmans_factors_match_the_tables(reference):
    for n, order, k in pd.read_csv(reference("table_hk_B.csv")).itertuples(index=False):
        assert factors.hanson_koopmans_order(n, 0.9, 0.95) == order
        assert factors.hanson_koopmans_factor(n, order, 0.9, 0.95) == pytest.approx(k, abs=6e-4)
    for n, k in pd.read_csv(reference("table_hk_A.csv"))[::6].itertuples(index=False):
        assert factors.hanson_koopmans_factor(n, n, 0.99, 0.95) == pytest.approx(k, rel=1e-5)


def test_hanson_koopmans_bound_has_its_confidence_in_the_worst_case():
    ordered = np.sort(np.random.default_rng(0).uniform(size=(100_000, 7)), axis=1)
    k = factors.hanson_koopmans_factor(7, 4, 0.8, 0.99)
    bounds = ordered[:, 3] * (ordered[:, 0] / ordered[:, 3]) ** k
    assert np.mean(bounds <= 0.2) == pytest.approx(0.99, abs=0.001)


@pytest.mark.parametrize(("basis", "content"), [("A", 0.99), ("B", 0.90)])
def test_ranks_match_the_tables(reference, basis, content):
    table = pd.read_csv(reference(f"table_rank_{basis}.csv"))
    sizes, ranks = table.to_numpy().T
    assert [factors.basis_rank(n, content, 0.95) for n in sizes] == ranks.tolist()


@pytest.mark.parametrize(("content", "fewest"), [(0.90, 29), (0.99, 299)])
def test_fewest_coupons_for_a_rank(content, fewest):
    assert factors.fewest_for_rank(content, 0.95) == fewest
    assert [factors.basis_rank(n, content, 0.95) for n in (fewest - 1, fewest)] == [0, 1]
