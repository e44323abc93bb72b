"""Kriging. `covariance.py` has its Gaussian model, `em.py` fits that, and `grid.py` lays out its windows."""
