"""What keeps a small residual from hiding a poor x."""
