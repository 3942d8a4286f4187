"""Tables of the local variance of any one-asset model, by the formula of Dupire."""
