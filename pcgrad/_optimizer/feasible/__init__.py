"""Where the function may be called: constraints, whole numbers, and the nearest such point."""
