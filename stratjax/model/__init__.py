"""What is sampled: functions, labels, strata and the density on them."""
