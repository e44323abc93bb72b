"""One loop, one line search, and one method for each file."""
