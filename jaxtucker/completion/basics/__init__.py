"""What all stages of `complete` use: its options, tensors on the host, and statistics of entries."""
