"""The command line, plots and file formats: all that touches a screen or a disk."""
