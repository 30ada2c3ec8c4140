"""Stage 4: control heads, which maximise an objective over the control set."""
