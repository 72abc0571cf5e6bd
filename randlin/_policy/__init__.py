"""The automatic choice: which method runs, and when a costlier one takes over."""
