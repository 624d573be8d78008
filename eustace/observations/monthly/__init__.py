"""Monthly station records: one reader a format, and `reading.read_monthly` for any mix of them."""
