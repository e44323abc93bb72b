"""The Tucker rank-adaptive method: ours, and the two forms in Gao, Peng and Yuan (arXiv 2311.18324).

A *component* is one more column in the factors of one or more modes, with its slices of the core. Our form
keeps one if it lowers the objective by more than its price, which `rules.py` defines.

Start with `paper.py`, which follows the pseudocode. `solver.py` takes the steps of our form, and
`review.py` changes its rank by one of the rules, with the help of `growth.py` and `cuts.py`.
`validation.py` does that by held-out data.
"""
