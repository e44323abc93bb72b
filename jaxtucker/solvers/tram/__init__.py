"""The Tucker rank-adaptive method: ours, and the paper's two forms."""
