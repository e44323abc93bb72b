"""`complete`, and the model that it returns.

Start with `complete.py`, which calls the stages in order: `describe`, `holdout`, `scale`, the two
kinds of candidate in `lowrank` and `local`, `combine`, and `calibration`. `result.py` holds what the
user gets. Only `lowrank` runs on the device; the rest works on the host.
"""
