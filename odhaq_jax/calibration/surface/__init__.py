"""Fit a `Surface` to the calls and puts on one asset."""
