"""`complete` as an imputer for scikit-learn. It needs the `sklearn` extra."""

from jaxtucker._extras import require

require("sklearn", "sklearn")

from jaxtucker.sklearn.imputer import TuckerImputer  # noqa: E402

__all__ = ["TuckerImputer"]
