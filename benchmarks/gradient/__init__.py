"""The accuracy of gradients and of gradient checks."""
