"""`complete`, and the model that it returns.

Start with `complete.py`, which calls the stages. Each has a folder, and imports only from those before it:
`description`, `scaling`, `holdout`, `candidates`, `blending`, `uncertainty` and `result`.
"""
