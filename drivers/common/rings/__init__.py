"""Ring polymers: their dynamics, their estimators, and the correction of those by the engine."""
