"""The Tucker rank-adaptive method: ours, and the paper's two forms.

Start with `paper.py`, which follows the pseudocode. `solver.py` takes the steps of our form, and
`review.py` changes its rank, by what `evidence.py` measures.
"""
