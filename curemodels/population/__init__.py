"""The general population: life tables, and net survival."""
