"""What a desk calls the two sides."""

QUOTES = {"upper": "ask", "lower": "bid"}


def side_label(side: str, quoted: bool) -> str:
    return f"{side} ({QUOTES[side]})" if quoted else side
