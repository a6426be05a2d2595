"""The role that a function plays on a stratum."""

FREE = 0
EQUALITY = 1
INEQUALITY = 2

LABEL_NAMES = ("FREE", "EQUALITY", "INEQUALITY")
