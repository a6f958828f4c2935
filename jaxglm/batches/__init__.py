"""Many fits at once: segments, resamples, folds and lists of models."""
