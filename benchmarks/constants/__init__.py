"""The constants that were chosen by experiment, and the script that tries other values for them."""
