"""Price histories, as vendors and spreadsheets save them."""
