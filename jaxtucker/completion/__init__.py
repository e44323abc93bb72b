"""`complete`, and the model that it returns.

Start with `complete.py`, which calls the stages in order. `describe` says what the data are, and `imitation`
holds out entries like the gaps. `fitting` fits each `candidate` (from `lowrank` and `local`), and `combine`
weighs them into a `mixture`. Every choice goes by `Held.better`, in `held.py`. A fill is the mixture's mean,
which `export` turns into one Tucker tensor. `calibration` and `draws` model its errors, and `result.py` holds
what the user gets. Only `lowrank` runs on the device.
"""
