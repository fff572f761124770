"""The general population: life tables, and net survival.

The user builds a `LifeTable` (`life_table`), from a frame (`long_form`) or from files of the Human
Mortality Database (`hmd`). It holds a grid of yearly hazards (`rates`). Its ``match`` joins that to
a study's columns (`matching`), which gives each subject's expected hazard to a relative survival
model, or to the Pohar Perme estimator (`net`).
"""
