"""The Tucker rank-adaptive method: ours, and the two forms in Gao, Peng and Yuan (arXiv 2311.18324).

A *component* is one more column in the factors of one or more modes, with its slices of the core.

Start with `solver.py`, which has our rule: propose a rank, solve there, and accept if the score fell.
`scores.py` has the three scores, and `proposals.py` chooses among the changes that `growth.py` and `cuts.py`
find. `levels.py` measures the noise. `paper.py` follows the paper's pseudocode.
"""
