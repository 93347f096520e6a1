"""From weighted columns to means with honest errors."""
