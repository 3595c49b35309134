"""What the samples say: how far the function is smooth, its noise, and its slopes."""
