"""The paper's studies: what each one sweeps, tabulates and draws."""
