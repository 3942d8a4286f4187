"""The simulation of contracts with dates, one step of a process at a time."""
