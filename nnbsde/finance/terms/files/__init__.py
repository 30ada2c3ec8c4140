"""Text, YAML, CSV files, workbooks and DataFrames, however they were saved."""
