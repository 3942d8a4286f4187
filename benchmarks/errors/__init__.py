"""Whether the stated errors are true: a sweep of digitals and knock-ins, and the tuning of the estimator."""
