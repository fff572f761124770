"""What all models share: the model, its results, predictions, summary and storage."""
