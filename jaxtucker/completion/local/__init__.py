"""The candidates of `complete` that follow what is local: kriging, regression and seasons.

Kriging has `covariance.py` for its Gaussian model, `em.py` to fit that, and `grid.py` for its windows.
"""
