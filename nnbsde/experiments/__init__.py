"""The bundled problems, their catalogue and the paper's studies. The solver imports none."""
