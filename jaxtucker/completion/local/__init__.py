"""The candidates of `complete` that follow what is local: lines, kriging, regression and seasons.

`candidates.py` is the way in. `covariance.py` states the Gaussian model, and `kriging.py` fits it.
"""
