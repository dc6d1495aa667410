"""The gate rules that the passes and the estimator share."""
