"""What every method shares: the interface of a stage, refinement, batching, derivatives and compiled programs."""
