"""The candidates of `complete` that follow what is local: straight lines, and kriging.

`candidates.py` is the way in. `covariance.py` states the Gaussian model, and `kriging.py` fits it.
"""
