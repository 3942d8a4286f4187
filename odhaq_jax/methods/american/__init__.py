"""American calls and puts under GBM: by their exercise boundary where rates are flat, and otherwise on a lattice."""
