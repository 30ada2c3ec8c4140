"""Stage 3: the backward loop and the regressors that it runs."""
