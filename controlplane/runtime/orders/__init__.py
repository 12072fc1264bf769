"""What clients have asked for: the order book, measured demand and private bidders."""
