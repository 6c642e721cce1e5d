import pytest

from benchmarks.coverage import CASES, coverage


@pytest.mark.parametrize("case", CASES)
@pytest.mark.quick_sample()
def test_intervals_cover_the_true_moments_without_being_too_wide(case):
    assert all(0.92 <= share <= 0.995 for share in coverage(case, trials=400))
