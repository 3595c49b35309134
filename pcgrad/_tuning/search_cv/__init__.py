"""A search for scikit-learn, on its public interface alone."""
