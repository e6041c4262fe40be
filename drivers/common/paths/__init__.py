"""What the path-integral drivers share: estimators, and exact answers for the models."""
