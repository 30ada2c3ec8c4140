"""The paper's regressor: plain targets on a linear or sigmoid basis in state and control."""
