"""The default regressor: a small network for the value, whose derivatives give the control."""
