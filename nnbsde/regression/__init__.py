"""The backward loop. Each subfolder is one regressor that the loop can run."""
