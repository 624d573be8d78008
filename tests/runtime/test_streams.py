import numpy as np
from scipy import stats

from eustace.runtime.streams import summed_normals


def normals(seed=0, name="a", members=range(8), key=-3, series=None):
    return summed_normals(seed, name, members, {key: np.ones(20_000 if series is None else len(series))}, series)


def test_keyed_normals_are_standard_and_independent_whichever_part_of_the_key_differs():
    columns = np.hstack([normals(), normals(seed=1), normals(name="b"), normals(key=-2), normals(members=[-2, 1000])])
    assert stats.kstest(columns.ravel(), "norm").pvalue > 0.01
    correlations = np.corrcoef(np.hstack([columns[1:], columns[:-1], columns[1:] ** 2]).T)
    assert abs(correlations - np.eye(len(correlations))).max() < 5 * np.sqrt(2.5 / len(columns))


def test_a_keyed_normal_is_the_same_in_any_company_and_sums_are_weighted():
    np.testing.assert_array_equal(normals(members=[6, 1], series=np.array([9, 4])), normals()[np.ix_([9, 4], [6, 1])])
    weights = {-3: np.linspace(0, 1, 20_000), 7: np.full(20_000, 2.0)}
    expected = weights[-3][:, None] * normals() + 2 * normals(key=7)
    np.testing.assert_allclose(summed_normals(0, "a", range(8), weights), expected, atol=1e-5)
