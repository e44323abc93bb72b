"""The Tucker rank-adaptive method: ours, and the paper's two forms.

Start with `paper.py`, which follows the pseudocode. `solver.py` takes the steps of our form, and
`review.py` changes its rank by one of the `rules.py`, with the help of `growth.py` and `cuts.py`.
`validation.py` does that by held-out data.
"""
