"""From draws to answers: estimates, reweighting, volumes and derivatives."""
