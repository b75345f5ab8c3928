import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import regsolve as rs


@pytest.fixture
def sample(rng):
    columns = {
        "region": rng.choice(list("NSW"), 300),
        "owner": rng.random(300) < 0.4,
        "age": rng.uniform(18, 80, 300),
        "d": rng.uniform(1, 3, 300),
    }
    return pd.DataFrame(columns, index=rng.permutation(300) + 1000)


@pytest.mark.parametrize("dtype", [object, "category"])
def test_raking_is_iterative_proportional_fitting(sample, dtype):
    margins = {"region": {"N": 500, "S": 300, "W": 200}, "owner": {True: 550, False: 450}}
    w = sample.d.copy()
    for _ in range(100):
        for column, counts in margins.items():
            w *= sample[column].map(counts) / w.groupby(sample[column]).transform("sum")
    found = rs.reweight(sample.astype({"region": dtype}), margins, weights=sample.d[::-1])
    pd.testing.assert_series_equal(found.weights, w, check_names=False, rtol=1e-9)
    assert list(found.table) == ["before", "target", "after"]
    assert_allclose(found.table.after, [500, 300, 200, 550, 450])
    assert_allclose(found.table.before["region", "N"], 1000 * sample.d[sample.region == "N"].sum() / sample.d.sum())


@pytest.mark.parametrize("divergence", ["entropy", "likelihood"])
def test_means_shares_ranges_and_caps(sample, divergence):
    targets = {"age": (53.2, None), "owner": 0.5, "region": {"N": (0.1, 0.9), "S": 0.25}}
    found = rs.reweight(sample, targets, weights="d", bounds=(0.5, 1.6), divergence=divergence)
    w = found.weights
    assert_allclose([np.average(sample[name], weights=w) for name in ("age", "owner")], [53.2, 0.5])
    assert_allclose([w[sample.region == "S"].sum() / w.sum(), w.sum()], [0.25, sample.d.sum()])
    assert_allclose([(w / sample.d).min(), (w / sample.d).max()], [0.5, 1.6])
    assert found.result.active == ("mean of age",)


def test_impossible_targets_give_no_weights(sample):
    with pytest.warns(rs.RegsolveWarning, match="mean of age"):
        found = rs.reweight(sample, {"owner": 0.5, "age": 70}, bounds=(0.5, 2))
    assert found.status == "infeasible"
    assert found.weights.isna().all()


def test_published_figures(data):
    columns = ["age", "education", "married", "nodegree", "re74"]
    treated = pd.read_csv(data / "lalonde" / "nsw_dw.csv").query("treat == 1")
    balanced = rs.reweight(pd.read_csv(data / "lalonde" / "cps_controls3.csv"), treated[columns].mean())
    assert balanced.effective_sample_size == pytest.approx(252.12, abs=0.005)
    schools = pd.read_csv(data / "survey_api" / "apiclus1.csv")
    raked = rs.reweight(
        schools, {"stype": {"E": 4421, "H": 755, "M": 1018}, "sch.wide": {"No": 1072, "Yes": 5122}}, weights="pw"
    )
    assert np.average(schools.api00, weights=raked.weights) == pytest.approx(641.23, abs=0.005)


@pytest.mark.parametrize(
    ("targets", "message"),
    [
        ({"height": 1}, "no column 'height'"),
        ({"region": {"E": 0.2}}, "no row in the category 'E'"),
        ({"region": 0.2}, "not numeric"),
        ({"gap": 1}, "'gap' is NaN in row 1007"),
        ({"age": np.nan}, "target of 'age'.* is NaN"),
        ({"age": (50, 40)}, "empty range"),
        ({"region": {"N": 400}}, "nothing gives the population"),
        ({"region": {"N": 4, "S": 4, "W": 4}, "owner": {True: 5, False: 5}}, "different totals"),
    ],
)
def test_bad_input(sample, targets, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rs.reweight(sample.assign(gap=sample.age.where(sample.index != 1007)), targets)
