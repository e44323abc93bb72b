"""The keywords of `complete`."""

import pytest
from fixtures.series import SHAPE
from fixtures.stages import choices


@pytest.mark.parametrize(
    "options",
    [{"bounds": 5}, {"bounds": (1, 0)}, {"bounds": ("a", 2)}, {"variables": [0, 1]}, {"variables": 3}],
    ids=str,
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=r"bounds must|variables must|mode 3"):
        choices(SHAPE, **options)
