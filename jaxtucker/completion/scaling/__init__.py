"""Stage 2 brings each variable to mean 0 and spread 1, and guesses its bounds."""
