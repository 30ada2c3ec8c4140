"""Control heads, which maximise an objective over the control set."""
