"""The other methods that section 7 compares with, written from their papers' formulas.

Each format is a Tucker tensor with a structured core, so all of them read their entries with the
library's kernels, in memory that is linear in the number of entries.
"""

from experiments.baselines.cp_altmin import CPAltMin
from experiments.baselines.driver import Baseline, solve
from experiments.baselines.tr_rgd import TRRGD
from experiments.baselines.tt_rcg import TTRCG
from experiments.baselines.tucker_rcg import TuckerRCG

__all__ = ["TRRGD", "TTRCG", "Baseline", "CPAltMin", "TuckerRCG", "solve"]
