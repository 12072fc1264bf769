"""Amounts as text."""


def amount(micros: int) -> str:
    """Exact, where a float would round."""
    return f"{micros // 10**6}.{micros % 10**6:06}"
