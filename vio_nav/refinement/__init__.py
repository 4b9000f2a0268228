"""The best track that a whole flight allows, after landing. It reads the estimator, which knows nothing of it."""
