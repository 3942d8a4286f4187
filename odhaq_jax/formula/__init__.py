"""A price as closed-form terms plus integrals: what a method hands to the quadrature rules."""
