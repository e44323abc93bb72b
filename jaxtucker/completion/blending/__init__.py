"""Stage 5 weighs the candidates by their held-out errors. It begins in `choice.py`."""
