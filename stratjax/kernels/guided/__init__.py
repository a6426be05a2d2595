"""The moves of wide models, whose many functions each pin one variable."""
